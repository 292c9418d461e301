//! Safe owners of DPDK's EAL, ports, pools and mbufs, and the engine's device on top of them.
//!
//! Make a [`Layout`] for each device, call [`Eal::start`] once in a process, and then
//! [`Nic::open_all`]. For each run, [`Nic::queues`] gives every worker a [`Queue`], which is its
//! device, and each polling thread first calls [`Eal::register_thread`]. After a run,
//! [`Nic::audit_all`] checks that every mbuf came back. [`Nic::close_all`] comes last.
#![doc(hidden)]
#![allow(unsafe_code)]

mod af_packet;
mod attach;
mod counters;
mod eal;
mod filters;
mod interface;
mod layout;
mod log;
mod mbuf;
mod memif;
mod nic;
mod offloads;
mod pair;
mod pci;
mod pools;
mod port;
mod queue;
mod quirks;
mod rss;
mod setup;
mod shared_mtu;
mod socket;
mod tso;
mod window;

use std::ffi::{CString, c_int};
use std::io;

pub use eal::Eal;
pub use layout::Layout;
pub use mbuf::Mbuf;
pub use nic::Nic;
pub use pci::{MANA, cpus_near};
pub use queue::Queue;

/// The DPDK that this was built with.
pub const VERSION: &str = env!("FRESHET_DPDK_VERSION");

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

/// The text in an array that C has filled.
fn text_of(bytes: &[u8]) -> String {
    let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(text).into_owned()
}

#[cfg(test)]
mod tests;
