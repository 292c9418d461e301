//! One worker: the poll loop, flow table, steering, neighbours and load pacing.

pub mod device;
