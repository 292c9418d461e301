//! A scripted client against aiosmtpd, whose mailbox and log are the judge.

use std::fs;

use serde_json::json;

use crate::harness::Family::V4;
use crate::harness::{Ended, Lab, MailServer, Network};

/// Two messages, each for three recipients. The answer to EHLO has several lines.
const SCRIPT: &str = r#"steps = [
    { server = "220 ready\r\n", until = "\r\n", expect = "220 " },
    { client = "EHLO client.test\r\n", name = "EHLO" },
    { server = "250 ", until = "250 ", expect = "250" },
    { server = "HELP\r\n", until = "\r\n" },
    { repeat = 2, steps = [
        { client = "MAIL FROM:<${data.sender}>\r\n", name = "MAIL" },
        { server = "250 OK\r\n", until = "\r\n", expect = "250 " },
        { repeat = 3, steps = [
            { client = "RCPT TO:<${connection}.${request}@example.test>\r\n", name = "RCPT" },
            { server = "250 OK\r\n", until = "\r\n", expect = "250 " },
        ] },
        { client = "DATA\r\n", name = "DATA" },
        { server = "354 go on\r\n", until = "\r\n", expect = "354 " },
        { client = ["Subject: ${connection}\r\n\r\n", { file = "letter" }, ".\r\n"], name = "message" },
        { server = "250 OK\r\n", until = "\r\n", expect = "250 " },
    ] },
    { client = "QUIT\r\n", name = "QUIT" },
    { server = "221 Bye\r\n", until = "\r\n", expect = "221 " },
]"#;

const SENDERS: [&str; 2] = ["ada@example.test", "bo@example.test"];

/// One of about `len` bytes, whose lines all differ.
fn letter(len: usize) -> String {
    (0..len / 50).map(|it| format!("{it:048}\r\n")).collect()
}

/// Ten connections.
fn send(lab: &Lab, network: &Network, senders: [&str; 2], letter: &str) -> Ended {
    let rows = format!("sender\n{}\n", senders.join("\n"));
    fs::write(lab.path("senders.csv"), rows).unwrap();
    fs::write(lab.path("letter"), letter).unwrap();
    fs::write(lab.path("mail.toml"), SCRIPT).unwrap();
    let flags = "--script mail.toml --data senders.csv --connections 4 --total 10 --ramp-down 30s";
    network.client(V4, flags).wait()
}

fn commands_in(log: &str, verb: &str) -> u64 {
    log.matches(&format!(">> b'{verb}")).count() as u64
}

#[test]
fn messages_and_recipients_equal_those_in_the_mailbox() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = MailServer::start(&lab, &network.linux);
    let letter = letter(MailServer::LARGEST / 2);
    let client = send(&lab, &network, SENDERS, &letter).completed(10);
    let (mail, log) = server.stop();
    assert_eq!(mail.len(), 20);
    assert_eq!(client.named("message"), mail.len() as u64);
    let mut recipients: Vec<_> = mail.iter().flat_map(|it| &it.recipients).collect();
    recipients.sort();
    recipients.dedup();
    assert_eq!(client.named("RCPT"), recipients.len() as u64);
    for verb in ["EHLO", "MAIL", "RCPT", "DATA", "QUIT"] {
        assert_eq!(client.named(verb), commands_in(&log, verb), "{verb}");
    }
    for message in &mail {
        let connection: usize = message.subject.parse().unwrap();
        assert_eq!(message.sender, SENDERS[(connection - 1) % 2]);
        assert_eq!(message.body, letter.replace('\r', ""));
    }
}

#[test]
fn a_refused_sender_fails_only_its_own_connections() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = MailServer::start(&lab, &network.linux);
    let client = send(&lab, &network, [SENDERS[0], "@"], &letter(100));
    let (mail, log) = server.stop();
    let refused = commands_in(&log, "MAIL") - log.matches(" sender: ").count() as u64;
    assert_eq!((refused, mail.len()), (5, 10));
    assert_eq!(client.failures(), json!({"bad_message": refused}));
    assert_eq!(
        client.count("requests.MAIL.transactions_unfinished"),
        refused
    );
    assert_eq!(client.named("message"), mail.len() as u64);
    assert_eq!(
        client.total("connections_completed"),
        commands_in(&log, "QUIT")
    );
}

#[test]
fn a_message_that_is_refused_for_its_size_is_not_counted() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = MailServer::start(&lab, &network.linux);
    let client = send(&lab, &network, SENDERS, &letter(2 * MailServer::LARGEST));
    let (mail, log) = server.stop();
    assert_eq!((client.named("message"), mail.len()), (0, 0));
    let begun = commands_in(&log, "DATA");
    assert_eq!(
        client.count("requests.message.transactions_unfinished"),
        begun
    );
    assert_eq!(client.failures(), json!({"bad_message": 10}));
    client.assert_says("10 connections failed, as bad_message.");
    client.assert_says("expected `250 `, and received `552 ");
}
