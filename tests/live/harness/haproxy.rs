//! Debian's HAProxy, as one thread.

use std::fs;
use std::net::TcpStream;

use super::{Host, Lab, Process, eventually};

/// Starts it with these `sections` of a configuration, and waits until it listens.
pub fn start_haproxy(lab: &Lab, host: &Host, sections: &str) -> Process {
    let config = format!(
        "global
             nbthread 1
             maxconn 200
         {sections}
         frontend ready
             timeout client 30s
             bind 127.0.0.1:8000
        \n"
    );
    fs::write(lab.path("haproxy.cfg"), config).unwrap();
    let process = host.start("haproxy -db -f haproxy.cfg");
    let connect = || TcpStream::connect("127.0.0.1:8000").ok();
    host.inside(|| eventually("HAProxy to listen", connect));
    process
}
