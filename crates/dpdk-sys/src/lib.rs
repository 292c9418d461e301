//! Raw bindings to `shim.h`, which documents them. Only `freshet-dpdk` calls them, and it keeps
//! their order: the EAL, then pools, then ports, then bursts.
#![doc(hidden)]
#![allow(non_camel_case_types)]

include!(concat!(env!("OUT_DIR"), "/shim.rs"));
