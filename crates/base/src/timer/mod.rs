//! The clock's units and the hierarchical timer wheel.

mod clock;
mod wheel;

pub use clock::{Micros, Now, Tick, Time};
pub use wheel::{Entry, Timed, Wheel};
