//! Changes to a result that leave it JSON, which changes to its bytes seldom do.

use serde_json::{Value, json};

/// `None` if the part that `seed` picks is not JSON.
pub fn mutate(input: &[u8], seed: u32) -> Option<Vec<u8>> {
    let mut state = u64::from(seed);
    let mut below = |count: usize| {
        state = (state.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
        (state >> 33) as usize % count
    };
    let mut parts: Vec<&[u8]> = input.split(|&byte| byte == 0).collect();
    let part = below(parts.len());
    let mut root: Value = serde_json::from_slice(parts[part]).ok()?;
    for _ in 0..1 + below(3) {
        let other = descend(&mut root, &mut below).clone();
        change(descend(&mut root, &mut below), other, &mut below);
    }
    let text = root.to_string();
    parts[part] = text.as_bytes();
    Some(parts.join(&0))
}

fn descend<'a>(value: &'a mut Value, below: &mut impl FnMut(usize) -> usize) -> &'a mut Value {
    let count = match value {
        Value::Array(items) => items.len(),
        Value::Object(keys) => keys.len(),
        _ => 0,
    };
    if count == 0 || below(10) == 0 {
        return value;
    }
    match value {
        Value::Array(items) => descend(&mut items[below(count)], below),
        Value::Object(keys) => descend(keys.values_mut().nth(below(count)).unwrap(), below),
        leaf => leaf,
    }
}

fn change(value: &mut Value, other: Value, below: &mut impl FnMut(usize) -> usize) {
    const TEXTS: [&str; 6] = ["", "<script>", "\u{1b}[2J", "=cmd()", "a\nb", "ééé\u{202e}"];
    const REALS: [f64; 8] = [0.0, -1.0, 0.5, 5e-324, 1e-9, 1e17, 1e308, -1e308];
    match (below(8), &mut *value) {
        (0, _) => *value = other,
        (1, _) => *value = Value::Null,
        (_, Value::Bool(switch)) => *switch ^= true,
        (_, Value::String(text)) => *text = TEXTS[below(TEXTS.len())].into(),
        (2 | 3, Value::Array(items)) => items.truncate(below(3)),
        (4, Value::Array(items)) => items.reverse(),
        (_, Value::Array(items)) => items.push(items.first().cloned().unwrap_or(other)),
        (2..5, Value::Object(keys)) => _ = keys.insert(TEXTS[below(TEXTS.len())].into(), other),
        (_, Value::Object(keys)) => keys.retain(|_, _| below(8) > 0),
        (2 | 3, _) => *value = json!(REALS[below(REALS.len())]),
        (4, _) => *value = json!(below(4)),
        _ => *value = json!(u64::MAX >> below(64)),
    }
}
