use freshet_stats::Trace;
use schemars::schema_for;

use super::*;

#[test]
fn the_published_schemas_and_the_manual_have_every_key() {
    let manual = include_str!("../../../docs/watching.md");
    for (name, schema) in [("second", schema_for!(Line)), ("trace", schema_for!(Trace))] {
        let schema = schema.to_value();
        freshet_base::testing::assert_published(&format!("{name}.schema.json"), &schema);
        let parts = schema["$defs"].as_object().unwrap().iter();
        // The counters are the result's totals.
        let parts = parts.filter(|it| it.0 != "Counters").map(|it| it.1);
        let tables = parts
            .chain([&schema])
            .flat_map(|it| it["properties"].as_object());
        for key in tables.flat_map(|it| it.keys()) {
            assert!(manual.contains(&format!("`{key}`")), "{key}");
        }
    }
}
