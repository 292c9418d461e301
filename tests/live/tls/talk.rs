//! One connection between freshet and `openssl s_client` or `s_server`, which the test types into.

use std::fs;
use std::net::SocketAddr;

use serde_json::json;

use super::certify_web;
use crate::harness::Family::V4;
use crate::harness::{Damage, Ended, Lab, Network, Process, Relay};

/// freshet's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Client, Self::Server];

    /// Its own name in a scenario, and its peer's.
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::Client => ["client", "server"],
            Self::Server => ["server", "client"],
        }
    }

    /// The flags with which freshet answers `ping` with `pong` so many `times`, and then closes.
    pub fn pongs(self, lab: &Lab, times: usize) -> String {
        let [own, peer] = self.names();
        let round = format!(r#"[{{ {peer} = "ping\n" }}, {{ {own} = "pong\n" }}]"#);
        let script = format!("steps = [{{ repeat = {times}, steps = {round} }}]");
        fs::write(lab.path("pongs.toml"), script).unwrap();
        format!("--script pongs.toml --close-by {own}")
    }
}

/// Runs `test` with freshet on each side, in a lab that has the files of [`certify_web`].
pub fn on_each_side(test: impl Fn(&Lab, &Network, Side)) {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    for side in Side::BOTH {
        test(&lab, &network, side);
    }
}

/// OpenSSL's flag for a version.
pub fn only(version: &str) -> String {
    format!("-tls{}", version.replace('.', "_"))
}

pub struct Talk {
    side: Side,
    freshet: Process,
    pub openssl: Process,
    relay: Relay,
    rounds: usize,
}

impl Talk {
    /// Each has its own flags. `s_server` has the certificate of `web.test`, unless it is given another.
    pub fn start(network: &Network, side: Side, ours: &str, theirs: &str) -> Self {
        let linux = &network.linux;
        let inner = SocketAddr::from(([127, 0, 0, 1], 4433));
        let openssl = |command: String| {
            linux.start_interactive(&format!("stdbuf -oL openssl {command} -msg {theirs}"))
        };
        let (freshet, openssl, relay) = match side {
            Side::Client => {
                let server = openssl(format!("s_server -accept {inner} -naccept 1 -cert web.pem"));
                let server = server.once_it_prints("ACCEPT");
                let client = || network.client(V4, &format!("--tls --total 1 {ours}"));
                let (relay, client) = Relay::start(linux, 80, inner, client);
                (client, server, relay)
            }
            Side::Server => {
                let server = network.server(V4, &format!("--tls {ours}"));
                let client = || openssl(format!("s_client -connect {inner} -no-CApath"));
                let (relay, client) = Relay::start(linux, inner.port(), V4.ours(), client);
                (server, client, relay)
            }
        };
        Self {
            side,
            freshet,
            openssl,
            relay,
            rounds: 0,
        }
    }

    pub fn await_handshake(&mut self) {
        let report = match self.side {
            Side::Client => "CIPHER is",
            Side::Server => "Verify return code",
        };
        self.openssl.await_printed(report, 1);
    }

    /// So many rounds of [`Side::pongs`].
    pub fn ping(&mut self, times: usize) {
        self.await_handshake();
        for _ in 0..times {
            self.rounds += 1;
            self.openssl.type_in("ping\n");
            self.openssl.await_printed("pong\n", self.rounds);
        }
    }

    /// Has OpenSSL send `ping`, and damages that record, or else freshet's answer.
    pub fn ping_with(&mut self, damage: Damage, is_towards_freshet: bool) {
        let direction = match is_towards_freshet == (self.side == Side::Server) {
            true => &self.relay.to_server,
            false => &self.relay.to_client,
        };
        direction.damage_next(damage);
        self.openssl.type_in("ping\n");
    }

    pub fn finish(self) -> Outcome {
        let Ended { stdout, stderr, .. } = self.openssl.wait();
        let freshet = match self.side {
            Side::Client => self.freshet.wait(),
            Side::Server => self.freshet.interrupt(),
        };
        // OpenSSL 3.0 has no name for alert 120 (RFC 7301 3.2).
        let openssl = stdout.replace("???\n    02 78", "no_application_protocol") + &stderr;
        Outcome { freshet, openssl }
    }
}

pub struct Outcome {
    pub freshet: Ended,
    /// All that it printed, with a line for each message.
    pub openssl: String,
}

impl Outcome {
    /// How many of the messages that OpenSSL received have a description that ends so.
    pub fn received(&self, message: &str) -> usize {
        self.messages("<<<", message)
    }

    pub fn sent(&self, message: &str) -> usize {
        self.messages(">>>", message)
    }

    fn messages(&self, arrows: &str, message: &str) -> usize {
        let is_one = |line: &&str| line.contains(arrows) && line.ends_with(message);
        self.openssl.lines().filter(is_one).count()
    }

    /// freshet's connection completed, and it said so to OpenSSL.
    #[track_caller]
    pub fn completed(mut self) -> Self {
        self.freshet = self.freshet.completed(1);
        assert_eq!(self.received("warning close_notify"), 1);
        self
    }

    /// freshet failed the connection for this `reason`, and OpenSSL got the `alert` that it counted.
    #[track_caller]
    pub fn assert_we_refused(&self, reason: &str, alert: &str) {
        assert_eq!(self.freshet.failures(), json!({reason: 1}));
        assert_eq!(self.freshet.get("tls.alerts_sent"), &json!({alert: 1}));
        assert_eq!(self.received(&format!("fatal {alert}")), 1);
    }

    /// OpenSSL sent `alert`, which failed freshet's connection, and the summary names it.
    #[track_caller]
    pub fn assert_they_refused(&self, alert: &str) {
        assert_eq!(self.sent(&format!("fatal {alert}")), 1);
        assert_eq!(self.freshet.failures(), json!({"tls_alert": 1}));
        assert_eq!(self.freshet.get("tls.alerts_received"), &json!({alert: 1}));
        self.freshet.assert_says(alert);
    }
}
