//! The clock's units and the hierarchical timer wheel.

mod clock;

pub use clock::{Micros, Tick, Time};
