//! A workload as keys again.

use serde_json::{Value, json};

use super::{time, word};
use crate::{Content, Exchange, Filler, Protocol, Role, Sizes, Transport, Workload};

pub(super) fn workload(workload: &Workload, role: Role, uses_tcp: bool) -> Value {
    let Workload {
        protocol,
        transport,
        datagram_size,
        verify,
        close_by,
        close_with_reset,
        filler,
        tls: _,
        named: _,
    } = workload;
    let (mut keys, receives) = match protocol {
        Protocol::Bulk { reverse, content } => {
            (bulk(*reverse, content), *reverse == (role == Role::Client))
        }
        Protocol::Rr(shape) => (exchange("rr", shape, role), true),
        Protocol::Http(shape, http) => {
            let mut keys = exchange("http", shape, role);
            let lines = (http.headers.iter()).map(|(name, value)| format!("{name}: {value}"));
            match role {
                Role::Client => {
                    keys["response_size"] = Value::Null;
                    keys["method"] = json!(http.method);
                    keys["path"] = json!(http.path);
                    keys["headers"] = lines.collect();
                    if !http.expect_status.is_empty() {
                        keys["expect_status"] = json!(http.expect_status);
                    }
                }
                Role::Server => {
                    keys["request_size"] = Value::Null;
                    keys["response_headers"] = lines.collect();
                }
            }
            if let Some(list) = &http.list {
                keys["request_size"] = Value::Null;
                if list.written["request"].is_array() {
                    keys["method"] = Value::Null;
                }
                extend(&mut keys, &list.written);
            }
            (keys, true)
        }
        Protocol::Script(script) => {
            let mut keys = json!({ "kind": "script", "timeout": script.timeout.map(time) });
            extend(&mut keys, &script.written);
            (keys, true)
        }
    };
    let rows = protocol.rows().filter(|it| it.count() > 0);
    keys["data"] = json!(rows.map(|it| it.path.to_string_lossy()));
    keys["filler"] = json!(word(*filler).filter(|_| *filler != Filler::Pattern));
    keys["verify"] = json!(receives.then_some(verify));
    keys["close_by"] = json!(close_by.map(word));
    keys["close_with"] = json!(uses_tcp.then_some(if *close_with_reset { "rst" } else { "fin" }));
    keys["transport"] = json!(word(*transport).filter(|_| *transport != Transport::Tcp));
    keys["datagram_size"] = json!(datagram_size);
    keys
}

fn extend(keys: &mut Value, more: &Value) {
    for (key, value) in more.as_object().into_iter().flatten() {
        keys[key] = value.clone();
    }
}

fn bulk(reverse: bool, content: &Content) -> Value {
    let mut keys = json!({ "kind": "bulk", "reverse": reverse });
    match content {
        Content::Endless => {}
        Content::Bytes(count) => keys["bytes"] = json!(count),
        Content::File(path, _) => keys["file"] = path.to_string_lossy().into(),
    }
    keys
}

fn exchange(kind: &str, shape: &Exchange, role: Role) -> Value {
    let Exchange {
        request_size,
        response_size,
        requests,
        think,
        timeout,
    } = shape;
    let may_pause = role == Role::Client && *requests != Some(1);
    json!({
        "kind": kind,
        "request_size": sizes(request_size),
        "response_size": sizes(response_size),
        "requests": requests,
        "think": may_pause.then(|| time(*think)),
        "timeout": timeout.map(time),
    })
}

fn sizes(sizes: &Sizes) -> Value {
    if let [(size, 1)] = sizes.0[..] {
        return size.into();
    }
    let each = (sizes.0.iter()).map(|(size, weight)| format!("{size}:{weight}"));
    each.collect::<Vec<_>>().join(",").into()
}
