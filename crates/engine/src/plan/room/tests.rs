use crate::Plan;

#[test]
fn an_open_loop_has_room_for_a_silent_peer_up_to_a_ceiling() {
    for (flags, room) in [
        ("--rate 100k --bytes 1", 1_000_000..1_100_000),
        (
            "--rate 100k --bytes 1 --duration 1h",
            1 << 22..(1 << 22) + 1,
        ),
        ("--rate 100k --bytes 1 --total 2M", 2_000_000..2_000_001),
        (
            "--rate 100k --bytes 1 --duration 1h --connections 9M",
            9_000_000..9_000_001,
        ),
        (
            "--rate 100k --workload rr --requests 2 --think 1m --duration 1h",
            6_000_000..7_000_000,
        ),
    ] {
        let line = format!("sim {flags}");
        let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
        let share = Plan::new(&scenario).unwrap().shares[0][0];
        assert!(room.contains(&share.connections), "{flags}: {share:?}");
    }
}
