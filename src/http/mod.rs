//! HTTP on the kernel's sockets, for the metrics and the control socket. None of it is the load.

mod client;
mod server;

use std::io;

use tokio::runtime::{Builder, Runtime};

pub use self::client::fetch;
pub use self::server::{Listener, Request, Response, Server, response};

/// It runs on the thread that calls it, and starts no other.
fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}
