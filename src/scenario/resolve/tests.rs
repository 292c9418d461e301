use crate::cli::scenario_from_args;

#[test]
fn loopback_needs_no_flags() {
    let scenario = scenario_from_args(["loopback"]).unwrap();
    assert_eq!(scenario.devices.len(), 2);
    assert_eq!(scenario.load.connections, Some(1));
    let line = "sim --tcp bsd --impair loss=1%,delay=10ms --set tcp.mss=500 --bytes 1MiB --seed 3";
    let scenario = scenario_from_args(line.split(' ')).unwrap();
    assert_eq!(scenario.populations[1].tcp.mss, Some(500));
    assert_eq!(scenario.devices[1].impair.unwrap().loss, 0.01);
    let line = "client --dev null --local 198.18.0.0/24 --to 198.19.0.1:80 --workload http";
    scenario_from_args(line.split(' ')).unwrap();
    let line = "server --dev memif:/a --listen [2001:2::1]:80 --connections 1M";
    scenario_from_args(line.split(' ')).unwrap();
}
