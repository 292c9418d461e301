//! A population's workload, from its own keys and the scenario's.

use std::sync::Arc;

use freshet_base::error::Result;

use super::files::Files;
use super::http;
use super::script::Compiler;
use super::table::Stance;
use super::udp::{self, NO_CLOSE};
use crate::document::{Population, Workload as Keys};
use crate::kinds::{CloseWith, Mix, WorkloadKind};
use crate::section::Key;
use crate::syntax::url::PortGiven;
use crate::{
    Body, Content, Exchange, Filler, HttpBody, Named, Protocol, Role, Rows, Sizes, Transport,
    Workload,
};

/// `largest_datagram` is the most payload that one can have.
pub fn resolve(
    population: &Population,
    shared: &Keys,
    (role, largest_datagram): (Role, u64),
    files: &mut Files,
) -> Result<Workload> {
    let (own, service) = (&population.workload, population.to.or(&population.listen));
    let kind = match service.get().is_some_and(|service| service.is_url) {
        true => {
            for key in [&own.kind, &shared.kind] {
                let why = "a URL makes the workload http";
                key.get_if(key.get_if(false, why) == Some(WorkloadKind::Http), why);
            }
            WorkloadKind::Http
        }
        false => (own.kind.or(&shared.kind).get())
            .or(implied_kind(own).or(implied_kind(shared)))
            .unwrap_or(WorkloadKind::Bulk),
    };
    skip_other_kinds(own, kind);
    skip_other_kinds(shared, kind);
    let transport = own.transport.or(&shared.transport);
    let is_capture = [own, shared]
        .into_iter()
        .find(|it| it.gives_script())
        .is_some_and(|it| it.replay.is_set());
    let transport = transport
        .get_if(!is_capture, "a capture's sessions have their own")
        .unwrap_or_default();
    let (protocol, named) = match kind {
        WorkloadKind::Bulk => (bulk(own, shared)?, Vec::new()),
        WorkloadKind::Rr => {
            let request = message(own.request_size.or(&shared.request_size))?;
            let response = message(own.response_size.or(&shared.response_size))?;
            let requests = own.requests.or(&shared.requests).get();
            let exchange = exchange(own, shared, role, (request, response), requests);
            (Protocol::Rr(exchange), Vec::new())
        }
        WorkloadKind::Http => http::resolve(own, shared, role, service, files)?,
        WorkloadKind::Script => script(
            population,
            shared,
            (role, transport, largest_datagram),
            files,
        )?,
    };
    let datagram_size = udp::check(own, shared, &protocol, (role, transport, largest_datagram))?;
    let uses_tcp =
        (protocol.script()).map_or(transport == Transport::Tcp, |it| it.uses(Transport::Tcp));
    let receives = match protocol {
        Protocol::Bulk { reverse, .. } => reverse == (role == Role::Client),
        _ => true,
    };
    let verify = own.verify.or(&shared.verify);
    let verify = verify.get_or_note(receives, "this side sends, and receives nothing to check");
    let filler = own.filler.or(&shared.filler);
    if verify == Some(true) && filler.get_if(false, NO_FILLER) == Some(Filler::Random) {
        return Err(filler.error("random bytes cannot be checked: leave out --verify"));
    }
    let filler = filler.get_or_note(sends_filler(&protocol, role), NO_FILLER);
    Ok(Workload {
        protocol,
        transport,
        // `tls::resolve` fills it in.
        tls: None,
        datagram_size,
        filler: filler.unwrap_or_default(),
        verify: verify.unwrap_or(false),
        close_by: own
            .close_by
            .or(&shared.close_by)
            .get_if(uses_tcp, NO_CLOSE)
            .filter(|_| uses_tcp),
        close_with_reset: own
            .close_with
            .or(&shared.close_with)
            .get_if(uses_tcp, NO_CLOSE)
            .filter(|_| uses_tcp)
            == Some(CloseWith::Rst),
        named,
    })
}

const NO_FILLER: &str = "this side sends no filler";

fn sends_filler(protocol: &Protocol, role: Role) -> bool {
    let is_filler = |body: &Body| matches!(body, Body::Filler(1..));
    match (protocol, protocol.http_list()) {
        (_, Some(list)) => (list.entries.iter())
            .any(|it| matches!(&it.body, HttpBody::Fixed(body) if is_filler(body))),
        (Protocol::Bulk { reverse, content }, _) => {
            *reverse == (role == Role::Server) && !matches!(content, Content::File(..))
        }
        (Protocol::Rr(it) | Protocol::Http(it, _), _) => {
            it.sent_by(role).0.iter().any(|it| it.0 > 0)
        }
        (Protocol::Script(it), _) => it.literals.iter().any(|it| is_filler(&it.body)),
    }
}

impl Keys {
    pub(crate) fn gives_script(&self) -> bool {
        self.steps.key.is_set() || self.conversation.key.is_set() || self.replay.is_set()
    }

    /// Whether it has requests, routes or a body of its own.
    pub(crate) fn gives_http(&self) -> bool {
        self.request.key.is_set()
            || self.route.key.is_set()
            || self.body.is_set()
            || self.body_file.is_set()
    }
}

fn implied_kind(keys: &Keys) -> Option<WorkloadKind> {
    (keys.gives_script().then_some(WorkloadKind::Script))
        .or(keys.gives_http().then_some(WorkloadKind::Http))
}

fn skip_other_kinds(keys: &Keys, kind: WorkloadKind) {
    use WorkloadKind::{Bulk, Http, Rr, Script};
    macro_rules! skip {
        ($($kinds:pat, $why:expr, $($($key:ident).+),*;)*) => {$(
            if !matches!(kind, $kinds) {
                $(keys.$($key).+.skip($why);)*
            }
        )*};
    }
    let not_exchange = match kind {
        Bulk => "it is for the workloads rr and http, and this one is bulk",
        _ => "it is for the workloads rr and http: a script has its own steps",
    };
    skip! {
        Bulk, "it is for the workload bulk", reverse, bytes, file;
        Rr | Http, not_exchange, request_size, response_size, requests, think;
        Rr | Http | Script, "it is for the workloads rr, http and script, and this one is bulk", timeout;
        Http, "it is for the workload http", method, path, headers, response_headers, expect_status,
            body, body_file, request.key, order, route.key;
        Script, "it is for the workload script", steps.key, conversation.key, replay, pauses;
        Http | Script, "it is for the workloads http and script", data;
    }
}

/// None, unless there is a `data` file.
pub fn rows(own: &Keys, shared: &Keys, files: &mut Files) -> Result<Arc<Rows>> {
    let key = own.data.or(&shared.data);
    (key.get()).map_or(Ok(Arc::default()), |path| {
        files.rows(&path).map_err(|it| key.error(it))
    })
}

fn script(
    population: &Population,
    shared: &Keys,
    (role, transport, largest_datagram): (Role, Transport, u64),
    files: &mut Files,
) -> Result<(Protocol, Vec<Named>)> {
    let own = &population.workload;
    let keys = if own.gives_script() { own } else { shared };
    keys.steps.key.exclude(&keys.conversation.key)?;
    keys.replay
        .exclude(&keys.steps.key)
        .and(keys.replay.exclude(&keys.conversation.key))?;
    let service = population.to.or(&population.listen).get();
    let mut stance = Stance {
        role,
        largest_datagram,
        close_by: own.close_by.or(&shared.close_by).get_if(false, NO_CLOSE),
        verifies: own.verify.or(&shared.verify).get().unwrap_or(false),
        keeps_ports: service.is_some_and(|it| it.port != PortGiven::Yes),
    };
    let pauses = own.pauses.or(&shared.pauses);
    let pauses = pauses.get_if(
        keys.replay.is_set(),
        "it is for a capture: a script has `wait`",
    );
    let (mut script, named) = if let Some(path) = keys.replay.get() {
        own.data.or(&shared.data).skip("a capture has no variables");
        let pauses = pauses.unwrap_or(false);
        let compiled = (files.recording(&path)).and_then(|it| it.compile(&path, stance, pauses));
        (
            compiled.map_err(|problem| keys.replay.error(problem))?,
            Vec::new(),
        )
    } else if let Some(tables) = keys.conversation.get() {
        stance.keeps_ports &= tables.iter().any(|it| it.port.is_set());
        Compiler::new(stance, tables.len(), rows(own, shared, files)?, files)
            .conversations(tables, transport)?
    } else if keys.steps.key.is_set() {
        stance.keeps_ports = false;
        Compiler::new(stance, 1, rows(own, shared, files)?, files).steps(&keys.steps, transport)?
    } else {
        let cure = "give `steps` (--script FILE) or `replay` (--replay FILE)";
        return Err(own
            .kind
            .or(&shared.kind)
            .error(format!("there is no script: {cure}")));
    };
    script.timeout = timeout(own, shared, role);
    Ok((Protocol::Script(script.into()), named))
}

fn timeout(own: &Keys, shared: &Keys, role: Role) -> Option<std::time::Duration> {
    (own.timeout.or(&shared.timeout))
        .get_or_note(role == Role::Client, "only a client waits for responses")
}

fn bulk(own: &Keys, shared: &Keys) -> Result<Protocol> {
    let keys = match own.bytes.is_set() || own.file.is_set() {
        true => own,
        false => shared,
    };
    keys.bytes.exclude(&keys.file)?;
    let content = match (keys.bytes.get(), keys.file.get()) {
        (Some(bytes), _) => Content::Bytes(bytes),
        // `Files::load_streams` reads it.
        (_, Some(path)) => Content::File(path, Default::default()),
        _ => Content::Endless,
    };
    let reverse = own.reverse.or(&shared.reverse).get().unwrap_or(false);
    Ok(Protocol::Bulk { reverse, content })
}

/// The sizes of an `rr` message.
fn message(key: &Key<Mix>) -> Result<Sizes> {
    let sizes = key.get().unwrap_or(Sizes::fixed(1));
    match sizes.0.iter().all(|&(size, _)| size > 0) {
        true => Ok(sizes),
        false => Err(key.error("an rr message has at least 1 byte")),
    }
}

pub fn exchange(
    own: &Keys,
    shared: &Keys,
    role: Role,
    (request, response): (Sizes, Sizes),
    requests: Option<u64>,
) -> Exchange {
    let think = own.think.or(&shared.think);
    let think = match role {
        Role::Client => {
            think.get_or_note(requests != Some(1), "one request leaves no pause to make")
        }
        Role::Server => think.get_or_note(false, "only a client pauses between transactions"),
    };

    Exchange {
        request_size: request,
        response_size: response,
        requests: requests.map(|count| count as u32),
        think: think.unwrap_or_default(),
        timeout: timeout(own, shared, role),
    }
}
