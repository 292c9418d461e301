//! Each population's TLS, from its own keys and the scenario's.

use freshet_base::error::Result;
use freshet_tls::{BadIdentity, Cipher, Group, Identity, KeyKind, Settings, Version};

use super::error_at;
use super::files::Files;
use crate::document::{self, Tls as Keys, TlsTable};
use crate::section::Field;
use crate::syntax::{Parsed, quote};
use crate::{Document, Population, Protocol, Role, Transport};

/// Fills in each workload's `tls`, and returns the notes.
pub fn resolve(
    document: &Document,
    all: &mut [Population],
    files: &mut Files,
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for (population, keys) in all.iter_mut().zip(&document.population.0) {
        let (own, shared) = (&keys.tls.0, &document.tls.0);
        if is_on(keys, &document.tls, population)? {
            population.workload.tls =
                Some(settings(own, shared, population, files, &mut notes)?.into());
        } else {
            // So that one switch gives the same run in the clear.
            own.note_all("TLS is turned off");
            shared.note_all("TLS is turned off");
        }
    }
    Ok(notes)
}

fn is_on(keys: &document::Population, shared: &TlsTable, population: &Population) -> Result<bool> {
    let table = if keys.tls.switch().is_some() {
        &keys.tls
    } else {
        shared
    };
    table.0.enabled.get();
    if shared.switch() == table.switch() {
        shared.0.enabled.get();
    }
    let service = keys.to.or(&keys.listen);
    let is_on = match (service.get().and_then(|it| it.is_tls), table.switch()) {
        (Some(true), Some(false)) => {
            return Err((table.0.enabled)
                .error("an https:// URL needs TLS: write http://, or leave this out"));
        }
        (Some(false), Some(true)) => {
            return Err(service.error(
                "http:// is in the clear, and TLS is on: write https://, or turn TLS off for this \
                 population with `tls.enabled = false`",
            ));
        }
        (by_url, by_table) => by_url.or(by_table).unwrap_or(false),
    };
    if is_on && population.uses(Transport::Udp) {
        let what = match population.workload.protocol.script() {
            Some(_) => "has conversations over UDP",
            None => "is over UDP",
        };
        return Err(error_at(
            &table.0.source,
            format!(
                "TLS needs TCP, and population {} {what}: use TCP, or turn TLS off for it with \
                 `tls.enabled = false`",
                quote(&population.name)
            ),
        ));
    }
    Ok(is_on)
}

fn settings(
    own: &Keys,
    shared: &Keys,
    population: &Population,
    files: &mut Files,
    notes: &mut Vec<String>,
) -> Result<Settings> {
    let defaults = Settings::default();
    let is_server = population.role() == Role::Server;
    let groups = own
        .groups
        .or(&shared.groups)
        .get()
        .unwrap_or(defaults.groups);
    let ciphers = ciphers(own, shared, &groups, notes)?;
    let identity = identity(own, shared, files)?;
    let key = match (&identity, is_server) {
        (Some(identity), true) => {
            let file = own.cert_file.or(&shared.cert_file);
            require_suited(&ciphers, identity.is_rsa()).map_err(|it| file.error(it))?;
            defaults.key
        }
        (None, true) => key_to_make(own, shared, &ciphers)?,
        (Some(_), false) => defaults.key,
        (None, false) => (own.key.or(&shared.key))
            .get_or_note(false, "only a server makes a certificate for itself")
            .unwrap_or(defaults.key),
    };
    let ca_file = own.ca_file.or(&shared.ca_file);
    let authorities = ca_file.get().map(|path| files.authorities(&path));
    let server_name = own.server_name.or(&shared.server_name).get_or_note(
        !is_server || identity.is_none(),
        "a server's names are those in its certificate",
    );
    let key_update = own.key_update.or(&shared.key_update).get_or_note(
        has_version(&ciphers, Version::Tls13),
        "TLS 1.2 does not update its keys",
    );
    let record_size = own.record_size.or(&shared.record_size).get();
    // The document's bounds keep the casts exact.
    Ok(Settings {
        ciphers,
        groups,
        alpn: alpn(own, shared, population)?,
        record_size: record_size.map_or(defaults.record_size, |it| it as u16),
        key,
        identity,
        authorities: authorities.transpose().map_err(|it| ca_file.error(it))?,
        server_name,
        resumption: (own.resumption.or(&shared.resumption).get()).unwrap_or(defaults.resumption),
        key_update: key_update.map_or(defaults.key_update, |it| it as u32),
        buffer_size: own.buffer_size.or(&shared.buffer_size).get(),
        keylog: own.keylog.or(&shared.keylog).get(),
    })
}

fn has_version(ciphers: &[Cipher], version: Version) -> bool {
    ciphers.iter().any(|it| it.version() == version)
}

/// Those of the versions that `version`, `ciphers` and `groups` all allow.
fn ciphers(
    own: &Keys,
    shared: &Keys,
    groups: &[Group],
    notes: &mut Vec<String>,
) -> Result<Vec<Cipher>> {
    let (version, key) = (
        own.version.or(&shared.version),
        own.ciphers.or(&shared.ciphers),
    );
    let named = key.get().unwrap_or(Cipher::ALL.into());
    let asked = version.get().unwrap_or_default();
    if let Some(lacking) = asked.iter().find(|&&it| !has_version(&named, it)) {
        return Err(key.error(format!(
            "none of these is a suite of TLS {}, which `version` asks for: add one, or leave \
             `version` out",
            lacking.name()
        )));
    }
    let is_hybrid_alone = groups == [Group::X25519MlKem768];
    if is_hybrid_alone && (asked.contains(&Version::Tls12) || !has_version(&named, Version::Tls13))
    {
        return Err(own.groups.or(&shared.groups).error(
            "X25519MLKEM768 is for TLS 1.3 alone, and `version` or `ciphers` asks for TLS 1.2: \
             add another group",
        ));
    }
    let is_spoken = |it: &Cipher| match is_hybrid_alone {
        true => it.version() == Version::Tls13,
        false => asked.is_empty() || asked.contains(&it.version()),
    };
    let (kept, others): (Vec<_>, Vec<_>) = named.into_iter().partition(is_spoken);
    if let Some((source, other)) = key.source().zip(others.first()) {
        let version = other.version().name();
        let note =
            format!("{source}: the suites of TLS {version} are left out where it is not spoken");
        if !notes.contains(&note) {
            notes.push(note);
        }
    }
    Ok(kept)
}

/// A population's `key` or `cert_file` replaces both the scenario's certificate and its key.
fn identity(own: &Keys, shared: &Keys, files: &mut Files) -> Result<Option<Identity>> {
    let keys = if own.key.is_set() || own.cert_file.is_set() {
        own
    } else {
        shared
    };
    keys.key.exclude(&keys.cert_file)?;
    let key_file = own.key_file.or(&keys.key_file);
    let Some(cert_path) = keys.cert_file.get() else {
        key_file.skip("a key needs its certificate, in `cert_file` (--tls-cert)");
        return Ok(None);
    };
    let key_path = key_file.get().unwrap_or(cert_path.clone());
    match files.identity(&cert_path, &key_path) {
        Ok(identity) => Ok(Some(identity)),
        Err(BadIdentity::Certificate(problem)) => Err(keys.cert_file.error(problem)),
        Err(BadIdentity::Key(problem)) => Err(key_file.or(&keys.cert_file).error(problem)),
    }
}

fn key_to_make(own: &Keys, shared: &Keys, ciphers: &[Cipher]) -> Result<KeyKind> {
    let key = own.key.or(&shared.key);
    let is_for_ecdsa = |it: &Cipher| !it.suits(true);
    let needs_rsa = has_version(ciphers, Version::Tls12) && !ciphers.iter().any(is_for_ecdsa);
    let default = if needs_rsa {
        KeyKind::Rsa2048
    } else {
        KeyKind::default()
    };
    let kind = key.get().unwrap_or(default);
    require_suited(ciphers, kind.is_rsa()).map_err(|it| key.error(it))?;
    Ok(kind)
}

fn require_suited(ciphers: &[Cipher], is_rsa: bool) -> Parsed<()> {
    let (needed, cure) = match is_rsa {
        _ if ciphers.iter().any(|it| it.suits(is_rsa)) => return Ok(()),
        true => ("an ECDSA or Ed25519", Cipher::RsaAes128),
        false => ("an RSA", Cipher::EcdsaAes128),
    };
    Err(format!(
        "this key suits none of `ciphers`, which all need {needed} key: use one, or add a suite \
         such as {}",
        cure.openssl_name()
    ))
}

fn alpn(own: &Keys, shared: &Keys, population: &Population) -> Result<Vec<String>> {
    let key = own.alpn.or(&shared.alpn);
    let is_http = matches!(population.workload.protocol, Protocol::Http(..));
    let default: &[&str] = match population.role() {
        _ if !is_http => &[],
        Role::Client => &["http/1.1"],
        Role::Server => &["http/1.1", "http/1.0"],
    };
    match key.get() {
        Some(names) if is_http && names.iter().any(|it| it == "h2") => {
            Err(key
                .error("`h2` is HTTP/2, and the workload http speaks only HTTP/1.1: leave it out"))
        }
        Some(names) => Ok(names),
        None => Ok(default.iter().map(|&it| it.into()).collect()),
    }
}
