//! One worker: the poll loop, flow table, steering, neighbours and load pacing.
#![doc(hidden)]

pub mod device;
mod egress;
mod flow;
mod flows;
mod group;
pub mod memory;
mod neighbours;
mod pacer;
mod paths;
mod plan;
mod ramp;
mod ready;
mod run;
mod schedule;
mod steering;
pub mod table;
mod tuples;
mod worker;

pub use plan::{DevicePlan, Plan};
pub use run::{Run, Seat};
pub use steering::{Rss, Steering};
pub use tuples::tuples_of_worker;
pub use worker::Worker;
