//! A handshake and its channel against rustls's own record layer, and against a peer that breaks the rules.

use std::io::{Read, Write};
use std::sync::Arc;

use freshet_base::testing::seeded;
use proptest::prelude::*;
use rustls::ServerConnection;

use crate::config::Side;
use crate::record::{self, ALERT, DATA, Front, HANDSHAKE};
use crate::*;

fn endpoint(cipher: Cipher, is_client: bool) -> Endpoint {
    let settings = Settings {
        ciphers: vec![cipher],
        key: if cipher.suits(false) {
            KeyKind::P256
        } else {
            KeyKind::Rsa2048
        },
        ..Settings::default()
    };
    Config::new(&Arc::new(settings), is_client)
        .unwrap()
        .endpoint()
}

fn begin(endpoint: &Endpoint, out: &mut Vec<u8>) -> Handshake {
    Handshake::begin(endpoint, ([198, 18, 0, 1], 443).into(), &[], out).unwrap()
}

fn next_record(wire: &mut Vec<u8>) -> Option<Vec<u8>> {
    match Front::of(wire) {
        Front::Whole(len) => Some(wire.drain(..len).collect()),
        Front::Invalid => Some(std::mem::take(wire)),
        Front::Partial => None,
    }
}

fn answer(it: &mut Handshake, endpoint: &Endpoint, wire: &mut Vec<u8>) -> Result<(), Box<Fault>> {
    let mut input = std::mem::take(wire);
    std::iter::from_fn(|| next_record(&mut input))
        .try_for_each(|record| it.read(endpoint, &record, wire))
}

struct End(Channel, Cached);

impl End {
    fn of(handshake: Handshake, endpoint: &Endpoint) -> Self {
        Self(
            handshake.finish(endpoint).unwrap().channel,
            Cached::default(),
        )
    }

    fn seal(&mut self, kind: u8, content: &[u8]) -> Vec<u8> {
        let mut record = vec![0; content.len() + self.0.overhead()];
        self.0.seal_as(
            &mut self.1,
            kind,
            &mut [content, &[0]].concat(),
            &mut record,
        );
        record
    }

    fn control(&mut self, control: Control) -> Vec<u8> {
        let mut record = vec![0; self.0.len_of(control)];
        self.0.seal_control(&mut self.1, control, &mut record);
        record
    }

    /// `None` is the end of the stream.
    fn open(&mut self, mut record: Vec<u8>) -> Result<Option<Vec<u8>>, Box<Fault>> {
        Ok(match self.0.open(&mut self.1, &mut record)? {
            Content::Data(bytes) => Some(bytes.into()),
            Content::End => None,
        })
    }
}

/// A client, and a server.
fn pair(cipher: Cipher) -> [End; 2] {
    let (near, far, mut wire) = (endpoint(cipher, true), endpoint(cipher, false), Vec::new());
    let (mut client, mut server) = (begin(&near, &mut wire), begin(&far, &mut wire));
    while !wire.is_empty() {
        answer(&mut server, &far, &mut wire).unwrap();
        answer(&mut client, &near, &mut wire).unwrap();
    }
    [End::of(client, &near), End::of(server, &far)]
}

/// Gives rustls the `wire`, and leaves its answer there.
fn serve(server: &mut ServerConnection, wire: &mut Vec<u8>, heard: &mut Vec<u8>) {
    let input = std::mem::take(wire);
    let mut rest = &input[..];
    while !rest.is_empty() {
        server.read_tls(&mut rest).unwrap();
        server.process_new_packets().unwrap();
        _ = server.reader().read_to_end(heard);
    }
    while server.wants_write() {
        server.write_tls(wire).unwrap();
    }
}

#[derive(Debug, Clone)]
enum Event {
    Say(usize),
    Hear(usize),
    PeerUpdates,
    LoseCache,
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let len = || prop_oneof![1..40usize, 16380..=16384usize];
    let event = prop_oneof![
        3 => len().prop_map(Event::Say),
        2 => len().prop_map(Event::Hear),
        1 => Just(Event::PeerUpdates),
        1 => Just(Event::LoseCache),
    ];
    prop::collection::vec(event, 1..30)
}

proptest! {
    #![proptest_config(seeded(60))]

    /// rustls opens each record with the next nonce of its key, and no other.
    #[test]
    fn rustls_agrees_on_every_record(cipher in prop::sample::select(&Cipher::ALL), most in 1..6u32, events in events()) {
        let (near, mut wire, mut heard) = (endpoint(cipher, true), Vec::new(), Vec::new());
        let Side::Server(config) = endpoint(cipher, false).side else { unreachable!() };
        let (mut server, mut handshake) = (ServerConnection::new(config.choose(&[])).unwrap(), begin(&near, &mut wire));
        while !handshake.is_finished() {
            serve(&mut server, &mut wire, &mut heard);
            answer(&mut handshake, &near, &mut wire).unwrap();
        }
        serve(&mut server, &mut wire, &mut heard);
        let mut client = End::of(handshake, &near);
        for (byte, event) in (0u8..).zip(events) {
            let (mut said, mut told) = (Vec::new(), Vec::new());
            match event {
                Event::Say(len) => {
                    said = vec![byte; len];
                    wire.extend(client.0.owed(most).map(|it| client.control(it)).unwrap_or_default());
                    wire.extend(client.seal(DATA, &said));
                }
                Event::Hear(len) => {
                    told = vec![byte; len];
                    server.writer().write_all(&told).unwrap();
                }
                Event::PeerUpdates => _ = server.refresh_traffic_keys(),
                Event::LoseCache => client.1 = Cached::default(),
            }
            serve(&mut server, &mut wire, &mut heard);
            prop_assert_eq!(std::mem::take(&mut heard), said);
            let records = std::iter::from_fn(|| next_record(&mut wire));
            prop_assert_eq!(records.flat_map(|it| client.open(it).unwrap().unwrap()).collect::<Vec<_>>(), told);
        }
        serve(&mut server, &mut client.control(Control::CloseNotify), &mut heard);
        prop_assert!(server.process_new_packets().unwrap().peer_has_closed());
    }

    #[test]
    fn no_changed_record_is_opened(cipher in prop::sample::select(&Cipher::ALL), place in any::<prop::sample::Index>(), bit in 0..8) {
        let [mut client, mut server] = pair(cipher);
        let mut wire = client.seal(DATA, b"twelve bytes");
        *place.get_mut(&mut wire) ^= 1u8 << bit;
        wire.resize(record::LONGEST, 0);
        let fault = server.open(next_record(&mut wire).unwrap()).unwrap_err();
        prop_assert_eq!(server.0.owed(u32::MAX), Some(Control::Fatal(fault.sent.unwrap())));
    }

    #[test]
    fn no_changed_flight_causes_a_panic(is_older: bool, flight in 0..2, place in any::<prop::sample::Index>(), byte: u8) {
        let cipher = if is_older { Cipher::EcdsaAes128 } else { Cipher::Aes128 };
        let (ends, mut wire) = ([false, true].map(|it| endpoint(cipher, it)), Vec::new());
        let mut sides = ends.each_ref().map(|it| begin(it, &mut wire));
        for turn in 0..4 {
            if turn == flight {
                *place.get_mut(&mut wire) = byte;
            }
            let side = turn as usize % 2;
            if let Err(fault) = answer(&mut sides[side], &ends[side], &mut wire) {
                prop_assert!(!fault.cause.is_empty() && !fault.cause.contains(char::is_control));
                break;
            }
        }
    }
}

#[test]
fn a_record_that_is_longer_than_its_header_says_is_not_opened() {
    for cipher in Cipher::ALL {
        let [mut client, mut server] = pair(cipher);
        let mut wire = client.seal(DATA, b"twelve bytes");
        wire[4] -= 1;
        assert!(server.open(wire).is_err());
    }
}

/// The type and the content of each.
type Records<'a> = &'a [(u8, &'a [u8])];

/// The name of the alert that a server answers the last of `records` with, or of the one that it was sent.
fn outcome(cipher: Cipher, records: Records) -> String {
    let [mut client, mut server] = pair(cipher);
    let mut opened = records
        .iter()
        .map(|it| server.open(client.seal(it.0, it.1)));
    match opened.find_map(Result::err) {
        Some(fault) => match (fault.sent, fault.received) {
            (Some(alert), _) => format!("sent {}", alert.name()),
            (_, alert) => format!("received {}", alert.unwrap().name()),
        },
        None => format!("owes {:?}", server.0.owed(u32::MAX)),
    }
}

/// RFC 8446 4.6.3, 5.1, 5.2, 5.4 and section 6.
#[test]
fn tls_13_answers_each_wrong_record_as_its_rfc_says() {
    let cases: [(Records, &str); 15] = [
        (&[(DATA, &[])], "owes None"),
        (&[(DATA, &[1; 16385])], "sent record_overflow"),
        (&[(0, &[0, 0])], "sent unexpected_message"),
        (&[(20, &[1])], "sent unexpected_message"),
        (&[(HANDSHAKE, &[])], "sent unexpected_message"),
        (
            &[
                (HANDSHAKE, &[24, 0]),
                (HANDSHAKE, &[0, 1]),
                (HANDSHAKE, &[1]),
            ],
            "owes Some(KeyUpdate)",
        ),
        (
            &[(HANDSHAKE, &[24, 0]), (DATA, b"x")],
            "sent unexpected_message",
        ),
        (&[(HANDSHAKE, &[24, 0, 0, 1, 2])], "sent illegal_parameter"),
        (&[(HANDSHAKE, &[24, 0, 0, 0])], "sent decode_error"),
        (
            &[(HANDSHAKE, &[24, 0, 0, 1, 0, 24])],
            "sent unexpected_message",
        ),
        (&[(HANDSHAKE, &[4, 0, 0, 1, 0])], "sent unexpected_message"),
        (&[(ALERT, &[1, 90])], "owes None"),
        (&[(ALERT, &[1, 40])], "received handshake_failure"),
        (&[(ALERT, &[2, 200])], "received alert_200"),
        (&[(ALERT, &[2])], "sent decode_error"),
    ];
    for (records, expected) in cases {
        assert_eq!(outcome(Cipher::Aes128, records), expected, "{records:?}");
    }
}

#[test]
fn padding_is_no_part_of_the_data() {
    let [mut client, mut server] = pair(Cipher::ChaCha20);
    let padded = client.seal(0, &[b'a', 0, DATA, 0, 0]);
    assert_eq!(server.open(padded), Ok(Some(vec![b'a', 0])));
}

/// RFC 5246 7.2.2.
#[test]
fn tls_12_declines_to_renegotiate_and_passes_over_warnings() {
    let of = |kind, content| outcome(Cipher::EcdsaAes128, &[(kind, content)]);
    assert_eq!(
        of(HANDSHAKE, &[1, 0, 0, 2, 3, 3]),
        "owes Some(NoRenegotiation)"
    );
    assert_eq!(of(HANDSHAKE, &[24, 0, 0, 1, 0]), "sent unexpected_message");
    assert_eq!(of(ALERT, &[1, 112]), "owes None");
    assert_eq!(of(ALERT, &[2, 80]), "received internal_error");
}

#[test]
fn a_record_is_opened_only_once_and_in_its_place() {
    for cipher in [Cipher::Aes256, Cipher::EcdsaAes256] {
        let [mut client, mut server] = pair(cipher);
        let record = client.seal(DATA, b"once");
        assert!(server.open(record.clone()).is_ok());
        assert_eq!(
            server.open(record).unwrap_err().sent.unwrap().name(),
            "bad_record_mac"
        );
    }
}

#[test]
fn a_peer_that_is_not_tls_is_named() {
    let cases: [(bool, &[u8], &str); 4] = [
        (true, b"HTTP/1.1 400 Bad Request\r\n", "speaks plain HTTP"),
        (false, b"PURGE /a HTTP/1.1\r\n", "speaks plain HTTP"),
        (
            true,
            b"220 \x1b[2Jready\r\n",
            "it began with `220 \\x1b[2Jready\\r\\n`",
        ),
        (false, &[22, 3, 3, 255, 255], "longer than TLS allows"),
    ];
    for (is_client, bytes, cause) in cases {
        let endpoint = endpoint(Cipher::Aes128, is_client);
        let mut handshake = begin(&endpoint, &mut Vec::new());
        let fault = answer(&mut handshake, &endpoint, &mut bytes.into()).unwrap_err();
        assert!(fault.cause.contains(cause), "{}", fault.cause);
    }
}
