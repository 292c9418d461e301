//! Thresholds as keys again.

use std::time::Duration;

use serde_json::{Map, Value};

use super::{percentage, time};
use crate::{Metric, Threshold};

/// Those of the step with this index, or else of the whole run.
pub(super) fn thresholds(thresholds: &[Threshold], step: Option<usize>) -> Value {
    let mut keys = Value::Object(Map::new());
    for Threshold { key, metric, limit } in thresholds {
        let (index, own) = Threshold::split_step(key).unzip();
        if index != step {
            continue;
        }
        let key = own.unwrap_or(key);
        let (table, key) = match Threshold::split_request(key) {
            Some((name, key)) => (&mut keys["requests"][&name], key),
            None => (&mut keys, key),
        };
        let place = key.split('.').fold(table, |table, key| &mut table[key]);
        *place = match metric {
            Metric::Latency(..) => time(Duration::from_micros(*limit as u64)).into(),
            Metric::Goodput => (limit.ceil() as u64).into(),
            _ if metric.is_floor() => (*limit).into(),
            _ => percentage(*limit).into(),
        };
    }
    keys
}
