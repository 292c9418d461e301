//! Makes a workload's messages before the run.

use std::time::Duration;

use freshet_scenario::{
    Body, Content, Endpoints, Exchange, Field, Filler, Http, HttpBody, HttpMessage, Order,
    Population, Protocol, Role, Script, Sizes, StartLine, Template, Transport,
};
use rand::SeedableRng;

use rand_xoshiro::Xoshiro256PlusPlus;

use super::{FIRST_CLASS, Part, Persistence, Variant, Workload};
use crate::catalog::Catalog;
use crate::datagrams::patience;
use crate::head::{Fault, Method};
use crate::host::Hosts;
use crate::http;
use crate::inbound::Codec;
use crate::message::{self, Message};
use crate::parser::Parser;
use crate::side_tables::Numbers;
use crate::variables::Variables;

/// Makes messages with one workload's filler.
struct Maker(message::Body);

impl Maker {
    fn sized(&self, head: Vec<u8>, len: u64) -> Message {
        Message::with_body(head, self.0.clone(), len)
    }

    fn with(&self, head: Vec<u8>, body: &Body) -> Message {
        match body {
            Body::Filler(len) => self.sized(head, *len),
            Body::Bytes(bytes) => Message::of_file(head, bytes.clone()),
        }
    }
}

impl Workload {
    pub fn new(population: &Population, role: Role, seed: u64) -> Self {
        let (spec, protocol) = (&population.workload, &population.workload.protocol);
        let rows = protocol.rows().cloned().unwrap_or_default();
        let timeout = protocol.timeout().filter(|_| role == Role::Client);
        let numbers = Numbers::of(protocol);
        // A client's own pauses are no part of its wait for an answer.
        let pause = match (role, protocol) {
            (Role::Client, Protocol::Rr(_)) => Duration::ZERO,
            _ => protocol.longest_pause(),
        };
        let mut workload = Self {
            part: Part::Sender,
            is_client: role == Role::Client,
            has_tls: spec.tls.is_some(),
            runs_as_any: spec.tls.is_some(),
            has_request_rate: false,
            messages: Vec::new(),
            is_endless: false,
            is_file: false,
            codec: Codec::new(spec.verify),
            last_request: u64::MAX,
            think_micros: 0,
            spread: (0, 0),
            timeout_micros: timeout.map(|it| it.as_micros() as u64),
            closes_first: spec.close_by.is_none_or(|closer| closer == role),
            must_close_first: spec.close_by == Some(role),
            closes_with_reset: spec.close_with_reset,
            requests_made: 0,
            requests_ended: 0,
            requests_held: 0,
            uploads: false,
            catalog: None,
            script: protocol.script().cloned().unwrap_or_default(),
            variables: Variables::new(
                rows,
                protocol.fields().next().is_some() || population.uses(Transport::Udp),
                seed,
            )
            .into(),
            numbers,
            opened: 0,
            tells_apart: numbers.connections
                || numbers.requests
                || population.uses(Transport::Udp)
                || spec.tls.is_some(),
            transport: spec.transport,
            datagram_size: spec.datagram_size.unwrap_or(0),
            patience_micros: timeout
                .unwrap_or(patience(role == Role::Client, pause))
                .as_micros() as u64,
            salt: 0,
            names_targets: protocol
                .fields()
                .any(|it| matches!(it, Field::Local | Field::Remote)),
            hosts: None,
            mix: Box::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        };
        if workload.has_tls {
            workload.variables.default_port = 443;
        }
        let maker = Maker(match spec.filler {
            Filler::Pattern => message::Body::Pattern,
            Filler::Random => message::Body::Random(seed),
        });
        match protocol {
            Protocol::Bulk { reverse, content } => workload.load_bulk(content, *reverse, &maker),
            Protocol::Rr(exchange) => workload.load_rr(exchange, role, &maker),
            Protocol::Http(exchange, http) => {
                workload.load_exchange(exchange);
                workload.load_http(
                    http,
                    exchange.sent_by(role),
                    population.remote.as_ref(),
                    &maker,
                );
            }
            Protocol::Script(script) => workload.load_script(script, &maker),
        }
        workload
    }

    fn load_bulk(&mut self, content: &Content, reverse: bool, maker: &Maker) {
        if reverse == self.is_client {
            self.part = Part::Receiver;
        }
        self.is_endless = *content == Content::Endless;
        self.is_file = matches!(content, Content::File(..));
        self.messages.push(match content {
            Content::Endless => maker.sized(Vec::new(), u64::MAX),
            Content::Bytes(len) => maker.sized(Vec::new(), *len),
            Content::File(_, bytes) => Message::of_file(Vec::new(), bytes.clone()),
        });
        if self.datagram_size > 0 {
            self.messages
                .push(maker.sized(Vec::new(), self.datagram_size.into()));
        }
    }

    fn load_exchange(&mut self, exchange: &Exchange) {
        self.last_request = exchange.requests.map_or(u64::MAX, u64::from);
        self.think_micros = exchange.think.as_micros() as u64;
        self.part = if self.is_client {
            Part::Requester
        } else {
            Part::Responder
        };
    }

    fn load_rr(&mut self, exchange: &Exchange, role: Role, maker: &Maker) {
        self.load_exchange(exchange);
        self.codec.expect_sizes(exchange.sent_by(role.other()));
        let sent = &exchange.sent_by(role).0;
        for (class, &(size, _)) in (FIRST_CLASS..).zip(sent) {
            self.messages.extend(Variant::all().map(|_| {
                match sent.len() == 1 || self.transport == Transport::Udp {
                    true => maker.sized(Vec::new(), size),
                    false => maker.sized(vec![class], size - 1),
                }
            }));
        }
        self.load_weights(sent.iter().map(|it| it.1));
    }

    fn load_weights(&mut self, weights: impl Iterator<Item = u32>) {
        let sums = weights.scan(0, |sum, weight| {
            *sum += u128::from(weight);
            Some(*sum)
        });
        let mut sums: Vec<u128> = sums.collect();
        let all = sums.pop().unwrap_or(1);
        self.mix = sums.iter().map(|sum| ((sum << 64) / all) as u64).collect();
    }

    fn load_http(
        &mut self,
        http: &Http,
        sizes: &Sizes,
        targets: Option<&Endpoints>,
        maker: &Maker,
    ) {
        let (list, plain) = (
            http.list.as_deref(),
            plain_messages(http, sizes, self.is_client),
        );
        let entries = list.map_or(&plain, |it| &it.entries);
        self.catalog = list.map(|it| Catalog::new(it).into());
        let method = (self.catalog.as_ref())
            .map_or(Method::of(http.method.as_bytes()), |it| it.first_method());
        let role = if self.is_client {
            Role::Client
        } else {
            Role::Server
        };
        self.codec.expect_http(Parser::new(role, method, list));
        self.codec.mixes_methods = self.catalog.as_ref().is_some_and(|it| it.mixes_methods);
        if list.is_none_or(|it| self.is_client && it.order == Order::Weighted) {
            self.load_weights(entries.iter().map(|it| it.weight));
        }
        let first = targets.map(|it| (it.addresses.first(), it.ports.first));
        let (mut offsets, default_port) = (Vec::new(), self.variables.default_port);
        for (entry, variant) in entries
            .iter()
            .flat_map(|it| Variant::all().map(move |form| (it, form)))
        {
            let persistence = self.persistence(variant.persistence);
            let (head, offset) = match entry.has_variables() {
                true => Default::default(),
                false => http::addressed(&http::head(entry, persistence), first, default_port),
            };
            offsets.push(offset);
            self.messages.push(match &entry.body {
                HttpBody::Fixed(body) if !variant.head_only => maker.with(head, body),
                _ => Message::new(head, 0),
            });
        }
        let (Some(targets), Some(first)) = (targets, first) else {
            let heads = [http::CONTINUE.to_vec()]
                .into_iter()
                .chain(Fault::ALL.map(http::refusal));
            return self
                .messages
                .extend(heads.map(|head| Message::new(head, 0)));
        };
        self.uploads = entries
            .iter()
            .any(|it| it.body != HttpBody::Fixed(Body::NONE));
        self.variables.ends.1 = first;
        if targets.count() > 1 && offsets.iter().any(Option::is_some) {
            self.hosts = Some(Hosts::new(first, default_port, &offsets, &mut self.messages).into());
        }
        let has_texts = entries.iter().any(HttpMessage::has_variables);
        self.names_targets |= self.hosts.is_some() || (targets.count() > 1 && has_texts);
    }

    /// What a message says when it means `wanted`. A server that is asked to close would do so first.
    pub(crate) fn persistence(&self, wanted: Persistence) -> Persistence {
        match self.is_client && self.must_close_first {
            true => Persistence::Unsaid,
            false => wanted,
        }
    }

    fn load_script(&mut self, script: &Script, maker: &Maker) {
        self.part = Part::Player;
        self.tells_apart |= script.conversations.len() > 1 || script.keeps_ports();
        let literals = script
            .literals
            .iter()
            .map(|it| maker.with(it.head.clone(), &it.body));
        self.messages = literals.collect();
        self.messages
            .push(Message::of_file(Vec::new(), script.store.clone()));
    }
}

/// One for each of `sizes`, for a workload with no list.
fn plain_messages(http: &Http, sizes: &Sizes, is_client: bool) -> Vec<HttpMessage> {
    let headers = http
        .headers
        .iter()
        .map(|it| (it.0.clone(), Template::of(it.1.as_bytes())));
    let message = |&(size, weight): &(u64, u32)| HttpMessage {
        start: match is_client {
            true => StartLine::Request {
                method: http.method.clone(),
                path: Template::of(http.path.as_bytes()),
            },
            false => StartLine::Response {
                prefix: String::new(),
                status: 200,
            },
        },
        headers: headers.clone().collect(),
        body: HttpBody::Fixed(Body::Filler(size)),
        weight,
        name: 0,
    };
    sizes.0.iter().map(message).collect()
}
