//! Safe owners of DPDK's EAL, ports, pools and mbufs, and the engine's device on top of them.
#![allow(unsafe_code)]

mod af_packet;
mod attach;
mod eal;
mod interface;
mod layout;
mod log;
mod mbuf;
mod memif;
mod nic;
mod pci;
mod port;
mod queue;
mod socket;
mod window;

use std::ffi::{CString, c_int};
use std::io;

pub use eal::Eal;
pub use layout::Layout;
pub use mbuf::Mbuf;
pub use nic::Nic;
pub use queue::Queue;

/// The shim's convention: a negative errno, or a result.
fn check(status: c_int) -> io::Result<c_int> {
    match status {
        0.. => Ok(status),
        _ => Err(io::Error::from_raw_os_error(-status)),
    }
}

fn c_string(text: &str) -> io::Result<CString> {
    Ok(CString::new(text)?)
}
