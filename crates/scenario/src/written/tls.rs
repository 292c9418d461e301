//! A population's TLS as keys again. Of its files there are only the paths.

use std::path::Path;

use freshet_tls::{Settings, Version};
use serde_json::{Value, json};

use crate::Role;

pub(super) fn tls(settings: &Settings, role: Role) -> Value {
    let Settings {
        ciphers,
        groups,
        alpn,
        record_size,
        key,
        identity,
        authorities,
        server_name,
        resumption,
        key_update,
        buffer_size,
        keylog,
    } = settings;
    let makes_key = role == Role::Server && identity.is_none();
    let has_updates = settings.versions().any(|it| it == Version::Tls13);
    json!({
        "version": settings.versions().map(Version::name).collect::<Value>(),
        "ciphers": ciphers.iter().map(|it| it.name()).collect::<Value>(),
        "groups": groups.iter().map(|it| it.name()).collect::<Value>(),
        "alpn": alpn,
        "record_size": record_size,
        "key": makes_key.then(|| key.name()),
        "cert_file": identity.as_ref().map(|it| it.cert_file.to_string_lossy()),
        "key_file": identity.as_ref().map(|it| it.key_file.to_string_lossy()),
        "ca_file": authorities.as_ref().map(|it| it.file.to_string_lossy()),
        "server_name": server_name,
        "resumption": resumption,
        "keylog": keylog.as_deref().map(Path::to_string_lossy),
        "key_update": has_updates.then_some(key_update),
        "buffer_size": buffer_size,
    })
}
