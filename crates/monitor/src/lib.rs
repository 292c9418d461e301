//! What is seen of a worker while it runs, in real or virtual time: samples, captures and traces.
//!
//! A runner first asks its [`sampling::Observer`] for the [`capture::Taps`], and puts a
//! [`capture::Probe`] in each worker's device. Once a second, between turns, it has each worker's
//! [`sampling::Sampler`] `take` a sample and gives that to [`sampling::Seconds`] with `add`, which
//! makes the second's record for the observer. `finish` then gives the whole series.
#![doc(hidden)]

pub mod capture;
pub mod sampling;
