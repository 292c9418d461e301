//! What the crates' tests share.

use proptest::test_runner::{Config, RngSeed};

/// The same `cases` on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(6298),
        failure_persistence: None,
        ..Config::default()
    }
}

/// `name` in config/ must hold `schema`.
pub fn assert_published(name: &str, schema: &serde_json::Value) {
    let path = format!("{}/../../config/{name}", env!("CARGO_MANIFEST_DIR"));
    let schema = format!("{schema:#}\n");
    if std::env::var_os("FRESHET_UPDATE_SCHEMA").is_some() {
        std::fs::write(&path, &schema).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == schema;
    assert!(is_current, "run this test with FRESHET_UPDATE_SCHEMA=1");
}
