//! Raw bindings to `shim.h`, which documents them.
#![doc(hidden)]
#![allow(non_camel_case_types)]

include!(concat!(env!("OUT_DIR"), "/shim.rs"));
