//! The keys that say what connections say.

use freshet_base::error::Result;

use super::{DAY, HOUR, MILLISECOND, unknown_key};
use crate::kinds::*;
use crate::section::{Entry, Field, Key, Tables, listed, section};
use crate::syntax::Node;
use crate::{Content, Filler, Named, Order, Role, Sizes, Transport};

section! {
    Workload {
        /// Default: what the other keys call for, or else bulk.
        kind: Key<WorkloadKind>,
        /// With udp, a flow counts as a connection and a message is a datagram. Default: tcp.
        transport: Key<Transport>,
        /// bulk over UDP: each datagram's payload. Default: the most that the MTU allows.
        datagram_size: Key<Bytes<{ crate::Workload::STREAM_HEADER as u64 }, 9000>>,
        /// bulk: the server sends.
        reverse: Key<Switch>,
        /// bulk: the bytes to send, or to expect, on each connection. Default: no end.
        bytes: Key<Bytes<0, { Content::MAX_BYTES }>>,
        /// bulk: the file to send, or to expect, on each connection.
        file: Key<Payload>,
        /// rr: a request. http: its body. A size, or weights by size. Default: 1 and 0.
        request_size: Key<Mix>,
        /// rr: a response. http: its body. A size, or weights by size. Default: 1 and 64.
        response_size: Key<Mix>,
        /// rr, http: transactions on each connection. Default: no limit.
        requests: Key<Count<1, { u32::MAX as u64 }>>,
        /// rr, http: a client's pause between transactions.
        think: Key<Span<0, DAY>>,
        /// rr, http, script: fail a connection whose transaction takes longer than this.
        /// Default: none, or "1s" over UDP.
        timeout: Key<Span<MILLISECOND, HOUR>>,
        /// http: default GET, or POST where requests have a body.
        method: Key<Method>,
        /// http: default "/".
        path: Key<Target>,
        /// http: more headers for each request.
        headers: Key<Headers>,
        /// http: more headers for each response.
        response_headers: Key<Headers>,
        /// http: the statuses that are a success, such as [200, 304]. Default: those under 400.
        expect_status: Key<Statuses>,
        /// http: each request's body, as text. Variables work in it.
        body: Key<Text>,
        /// http: each request's body, as a file's bytes.
        body_file: Key<Payload>,
        /// http: a client's list of requests.
        request: Tables<Request>,
        /// http: how a connection takes that list. Default: weighted.
        order: Key<Order>,
        /// http: what a server answers, by path. Default: status 200 for any.
        route: Tables<Route>,
        /// script: what the two sides say.
        steps: Tables<Step>,
        /// script: several scripts, which connections take in turn.
        conversation: Tables<Conversation>,
        /// script: a pcap or pcapng file, whose sessions are the conversations.
        replay: Key<Payload>,
        /// script: keep a capture's pauses. Default: false.
        pauses: Key<Switch>,
        /// http, script: a CSV file, whose rows are dealt out to connections in turn.
        data: Key<Payload>,
        /// What is sent where only a size is given. `random` does not compress. Default: pattern.
        filler: Key<Filler>,
        /// Check every received byte.
        verify: Key<Switch>,
        /// Who closes first. Default: the side that first knows that the work is done.
        close_by: Key<Role>,
        /// Default: fin.
        close_with: Key<CloseWith>,
    }
}

section! {
    /// One of `client`, `server`, `wait` and `repeat`, with the keys that go with it.
    Step {
        /// What the client says: text, { hex = "00ff" }, { file = "f" }, { size = "4k" },
        /// { echo = "0-1" }, or a list of those.
        client: Key<Speech>,
        /// What the server says, in the same forms.
        server: Key<Speech>,
        /// The listener reads through this delimiter. Default: as many bytes as the line has.
        until: Key<Speech>,
        /// What is read must begin with this.
        expect: Key<Speech>,
        /// Gives the line's transaction figures of its own.
        name: Key<Name>,
        /// A pause before the next line: a time, or a range such as "10ms-50ms".
        wait: Key<Pause>,
        /// How often to go through `steps`, or "forever".
        repeat: Key<Rounds>,
        /// What `repeat` repeats.
        steps: Tables<Step>,
    }
}

section! {
    /// One of several scripts, which connections take in turn.
    Conversation {
        /// The server's port, where `to` and `listen` have none.
        port: Key<Count<1, 65535>>,
        /// Default: the workload's.
        transport: Key<Transport>,
        /// Who closes first, unless the workload says. Default: each side, when it is done.
        close_by: Key<Role>,
        /// What the two sides say.
        steps: Tables<Step>,
    }
}

section! {
    /// One of a client's requests. Variables work in its path, headers and body.
    Request {
        /// Its name in the result. Default: its method and path.
        name: Key<Name>,
        /// Its share of the requests. Default: 1.
        weight: Key<Count<1, 1_000_000>>,
        /// Default: the workload's, or else GET, or POST with a body.
        method: Key<Method>,
        /// Default: the workload's.
        path: Key<Text>,
        /// These follow the workload's, and replace any of the same name.
        headers: Key<Headers>,
        /// Its body, as text.
        body: Key<Text>,
        /// Its body, as a file's bytes.
        body_file: Key<Payload>,
        /// Its body, as so many bytes of filler.
        size: Key<Bytes<0, { Sizes::MAX_BYTES }>>,
        /// The statuses that are a success. Default: the workload's.
        expect_status: Key<Statuses>,
    }
}

section! {
    /// What a server answers to some paths. Variables work in its headers and body.
    Route {
        /// Its name in the result. Default: its path.
        name: Key<Name>,
        /// A prefix. The longest that fits is taken. Default: "/".
        path: Key<Target>,
        /// Default: 200.
        status: Key<Count<200, 599>>,
        /// These follow the workload's `response_headers`, and replace any of the same name.
        headers: Key<Headers>,
        /// Its body, as text.
        body: Key<Text>,
        /// Its body, as a file's bytes.
        body_file: Key<Payload>,
        /// Its body, as so many bytes of filler. Default: `response_size` for status 200, or none.
        size: Key<Bytes<0, { Sizes::MAX_BYTES }>>,
    }
}

listed! {
    Step, 1 << 16, |it| it.name.get();
    Conversation, 1 << 16, |_it| None;
    Request, Named::MAX, |it| it.name.get();
    // One name is kept for the requests that fit no route.
    Route, Named::MAX - 1, |it| it.name.get();
}
