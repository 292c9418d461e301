//! Debian's nginx on port 80, as one process, and its access log.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;

use super::{Host, Lab, Process, eventually};

/// One line of the access log.
#[derive(Debug)]
pub struct Request {
    /// When it was logged, in seconds since 1970.
    pub time: f64,
    pub status: u64,
    /// With the head, like `bytes_out`.
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// The serial number of its connection.
    pub connection: u64,
    pub method: String,
    /// As it was sent.
    pub target: String,
    pub tls: Session,
    pub user_agent: String,
}

/// In OpenSSL's words. What a connection lacks is `-`.
#[derive(Debug)]
pub struct Session {
    pub protocol: String,
    pub cipher: String,
    pub group: String,
    pub server_name: String,
    pub alpn: String,
    pub is_resumed: bool,
    /// The subject of the client's certificate.
    pub client: String,
}

pub struct Nginx {
    pub process: Process,
    log: PathBuf,
}

impl Nginx {
    /// The length of `/page`, which is a multiple of no segment size.
    pub const PAGE_LEN: u64 = 20_011;

    /// Serves the lab's folder, with `directives` in the `server` block.
    pub fn start(lab: &Lab, host: &Host, directives: &str) -> Self {
        fs::write(lab.path("page"), "x".repeat(Self::PAGE_LEN as usize)).unwrap();
        fs::write(lab.path("access.log"), "").unwrap();
        let temporary = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
            .map(|module| format!("{module}_temp_path temporary;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; user root; pid nginx.pid;
             events {{ worker_connections 1000; }}
             http {{
                 {temporary}
                 log_format counts '$msec $status $request_length $bytes_sent $connection '
                                   '$request_method $request_uri $ssl_protocol $ssl_cipher '
                                   '$ssl_curve $ssl_server_name $ssl_alpn_protocol '
                                   '$ssl_session_reused $ssl_client_s_dn $http_user_agent';
                 access_log access.log counts;
                 server {{ listen [::]:80 ipv6only=off backlog=4096; root .; {directives} }}
             }}"
        );
        fs::write(lab.path("nginx.conf"), config).unwrap();
        let process = host.start("nginx -p . -c nginx.conf -e stderr");
        let connect = || TcpStream::connect("127.0.0.1:80").ok();
        host.inside(|| eventually("nginx to listen", connect));
        let log = lab.path("access.log");
        Self { process, log }
    }

    fn logged(&self) -> u64 {
        fs::read_to_string(&self.log).unwrap().lines().count() as u64
    }

    fn await_logged(&self, least: u64) {
        let is_written = || (self.logged() >= least).then_some(());
        eventually(&format!("{least} lines in nginx's log"), is_written);
    }

    /// Waits until it has answered `count` requests from now.
    pub fn await_more(&self, count: u64) {
        self.await_logged(self.logged() + count);
    }

    /// Stops it and returns its log. It logs a request after answering, so this waits for `least`.
    pub fn stop(self, least: u64) -> Vec<Request> {
        self.await_logged(least);
        self.process.interrupt().succeeded();
        let request = |line: &str| {
            let mut fields = line.splitn(15, ' ');
            let mut next = || fields.next().unwrap();
            Request {
                time: next().parse().unwrap(),
                status: next().parse().unwrap(),
                bytes_in: next().parse().unwrap(),
                bytes_out: next().parse().unwrap(),
                connection: next().parse().unwrap(),
                method: next().into(),
                target: next().into(),
                tls: Session {
                    protocol: next().into(),
                    cipher: next().into(),
                    group: next().into(),
                    server_name: next().into(),
                    alpn: next().into(),
                    is_resumed: next() == "r",
                    client: next().into(),
                },
                user_agent: next().into(),
            }
        };
        let log = fs::read_to_string(&self.log).unwrap();
        log.lines().map(request).collect()
    }
}
