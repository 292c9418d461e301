//! Either side of TLS meets a peer that changes its handshake, and then seals records of any type and content.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod choices;

use std::sync::Arc;

use choices::Choices;
use freshet_tls::record::Front;
use freshet_tls::{Agreed, Cipher, Config, Content, Endpoint, Group, Handshake, KeyKind, Settings};

target!(check);

const CIPHERS: [Cipher; 4] = [
    Cipher::Aes128,
    Cipher::ChaCha20,
    Cipher::EcdsaAes256,
    Cipher::EcdsaChaCha20,
];
const DATA: u8 = 23;

fn check(input: &[u8]) {
    thread_local! {
        static CONFIGS: [[Config; 2]; CIPHERS.len()] = CIPHERS.map(|cipher| {
            let settings = Arc::new(Settings {
                ciphers: vec![cipher],
                groups: vec![Group::X25519],
                key: KeyKind::Ed25519,
                alpn: vec!["http/1.1".into()],
                resumption: true,
                ..Settings::default()
            });
            [true, false].map(|is_client| Config::new(&settings, is_client).unwrap())
        });
    }
    let mut choices = Choices(input);
    let suite = usize::from(choices.byte()) % CIPHERS.len();
    let endpoints = CONFIGS.with(|it| it[suite].each_ref().map(Config::endpoint));
    if let Some(ends) = shake_hands(&endpoints, &mut choices) {
        exchange(ends, &mut choices);
    }
}

/// One flight may have some bytes changed, or be followed by others.
fn shake_hands(endpoints: &[Endpoint; 2], choices: &mut Choices) -> Option<[Agreed; 2]> {
    let (peer, mut wire, spoilt) = (
        ([198, 18, 0, 1], 443).into(),
        Vec::new(),
        choices.byte() % 8,
    );
    let mut sides = [
        Some(Handshake::begin(&endpoints[0], peer, &[], &mut wire).unwrap()),
        None,
    ];
    for flight in 0..6 {
        if flight == spoilt {
            let place = usize::from(choices.short()) % (wire.len() + 1);
            let end = wire.len().min(place + usize::from(choices.byte() % 16));
            wire.splice(place..end, choices.bytes(64).iter().copied());
        }
        let (reader, input) = (usize::from(1 - flight % 2), std::mem::take(&mut wire));
        let (endpoint, mut rest) = (&endpoints[reader], &input[..]);
        if sides[reader].is_none() {
            sides[reader] = Some(Handshake::begin(endpoint, peer, rest, &mut wire).ok()?);
        }
        let handshake = sides[reader].as_mut()?;
        while !handshake.is_finished() {
            let len = match Front::of(rest) {
                Front::Whole(len) => len,
                Front::Invalid => rest.len(),
                Front::Partial => break,
            };
            handshake
                .read(endpoint, rest.split_off(..len)?, &mut wire)
                .ok()?;
        }
    }
    let [client, server] = sides.map(|it| it.filter(Handshake::is_finished));
    assert!(spoilt < 6 || (client.is_some() && server.is_some()));
    Some([
        client?.finish(&endpoints[0]).ok()?,
        server?.finish(&endpoints[1]).ok()?,
    ])
}

/// Data is read as it was sealed, and nothing that was changed on the way is read at all.
fn exchange(mut ends: [Agreed; 2], choices: &mut Choices) {
    while !choices.0.is_empty() {
        let [from_server, is_changed, is_long, answers, ..] = choices.switches();
        let [client, server] = &mut ends;
        let (from, to) = if from_server {
            (server, client)
        } else {
            (client, server)
        };
        let (kind, mut content) = (
            choices.pick(&[DATA, 22, 22, 21, 20, 0, 24]),
            choices.bytes(80).to_vec(),
        );
        content.resize(
            if is_long {
                16_380 + content.len()
            } else {
                content.len()
            },
            1,
        );
        let mut record = vec![0; content.len() + from.channel.overhead()];
        match from.channel.owed(3).filter(|_| answers) {
            Some(control) => {
                record.resize(from.channel.len_of(control), 0);
                from.channel
                    .seal_control(&mut from.cached, control, &mut record);
                content.clear();
            }
            None => (from.channel).seal_as(
                &mut from.cached,
                kind,
                &mut [&content[..], &[0]].concat(),
                &mut record,
            ),
        }
        if is_changed {
            let place = usize::from(choices.short()) % record.len();
            record[place] ^= choices.byte().max(1);
        }
        match to.channel.open(&mut to.cached, &mut record) {
            Ok(_) if is_changed => panic!("a changed record was read"),
            Ok(Content::Data(data)) => assert!(kind != DATA || data == content),
            Ok(Content::End) | Err(_) => return,
        }
    }
}
