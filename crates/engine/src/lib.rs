//! One worker: the connections of one queue pair, run to completion on any [`device::Device`].
//!
//! [`Run::new`] plans a scenario, and [`Run::assignments`] divides a device's part of it among its
//! workers. Each thread makes its own [`Worker`], and polls it until its [readiness](Worker::readiness)
//! says that the next hops are known. [`Worker::start`] sets the load's time zero. It is then polled
//! until its [phase](Worker::phase) is the last, and [`Worker::finish`] gives what it measured.
//!
//! To read the code, start at [`Worker::poll`], and follow a packet through `pipeline`.
#![doc(hidden)]

mod catch_up;
mod departures;
pub mod device;
mod egress;
mod flow;
mod flows;
mod hand_off;
mod host;
mod idle;
mod interfaces;
mod load;
pub mod memory;
mod neighbours;
mod pacer;
mod paths;
mod pipeline;
mod plan;
mod population;
mod ready;
mod run;
mod schedule;
mod stack;
mod starts;
mod steering;
pub mod table;
mod timeline;
mod tuples;
mod worker;

pub use plan::{DevicePlan, Plan, tuples_of};
pub use run::{Assignment, Run};
pub use steering::{Rss, Steering};
pub use tuples::tuples_of_worker;
pub use worker::Worker;
