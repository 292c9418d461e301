//! TLS against OpenSSL, as nginx, HAProxy, curl, wrk, socat and the `openssl` command use it.

mod cases;
mod certificates;
mod client;
mod key_log;
mod lossy_paths;
mod proxies;
mod records;
mod server;
mod sick_peers;
mod talk;

use std::fs;

use crate::harness::{Authority, Ended, Host, Lab, Nginx};

/// Writes `ca.crt`, and the files of `web.test`.
fn certify_web(lab: &Lab) -> Authority<'_> {
    let authority = Authority::new(lab, "ca");
    authority.issue("web", "p256");
    authority
}

/// On port 443, with the certificate in the file `pem`.
fn start_nginx(lab: &Lab, host: &Host, pem: &str, directives: &str) -> Nginx {
    let directives = format!(
        "listen [::]:443 ipv6only=off ssl; ssl_protocols TLSv1.2 TLSv1.3;
         ssl_certificate {pem}; ssl_certificate_key {pem}; {directives}"
    );
    Nginx::start(lab, host, &directives)
}

/// Writes `run.toml`, for `wire`. Each of `populations` is the keys of one.
fn write_scenario(lab: &Lab, top: &str, populations: impl IntoIterator<Item = String>) {
    let mut scenario = format!("format = 1\ndevice.dev = 'af_packet:wire'\n{top}\n");
    for keys in populations {
        scenario += &format!("[[population]]\n{keys}\n");
    }
    fs::write(lab.path("run.toml"), scenario).unwrap();
}

/// The cause of the first failure holds `phrase`, and the summary shows it.
#[track_caller]
fn assert_cause(run: &Ended, phrase: &str) {
    let cause = run.get("tls.first_failure").as_str().unwrap();
    assert!(cause.contains(phrase), "no `{phrase}` in: {cause}");
    run.assert_says(cause);
}
