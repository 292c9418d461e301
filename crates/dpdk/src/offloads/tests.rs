use super::*;

fn chosen(flags: &str, offered: Offloads) -> String {
    let line = format!("client --dev 3b:00.0 --local 198.18.0.1 --to 198.18.0.2:80 {flags}");
    let scenario = freshet_scenario::scenario_from_args(line.split_whitespace()).unwrap();
    let chosen = Offloads::choose(&scenario.devices[0], offered, 2);
    chosen.names().join(" ")
}

#[test]
fn fast_free_is_used_only_without_tso() {
    let all = Offloads::all();
    assert_eq!(chosen("", all), "rx_checksum tx_checksum tso rss");
    let without = "rx_checksum tx_checksum fast_free rss";
    assert_eq!(chosen("--workload rr", all), without);
    assert_eq!(chosen("", all - Offloads::TSO), without);
    assert_eq!(chosen("", all - Offloads::CHAINS), without);
}

#[test]
fn nothing_is_used_that_is_not_offered_or_is_switched_off() {
    assert_eq!(chosen("", Offloads::empty()), "");
    let keys = ["rx_checksum", "tx_checksum", "fast_free", "rss"];
    let off = keys.map(|key| format!("--set device.{key}=false"));
    assert_eq!(chosen(&off.join(" "), Offloads::all()), "");
}
