use super::*;

#[test]
fn a_server_that_only_receives_takes_no_share_of_the_bandwidth() {
    let line = "server --dev null --listen 198.19.0.1:80 --workload http --bandwidth 1M";
    let mut scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let mut sink = scenario.populations[0].clone();
    sink.workload.protocol = Protocol::Bulk {
        reverse: false,
        content: freshet_scenario::Content::Endless,
    };
    scenario.populations.push(sink);
    let run = Run::new(&scenario).unwrap();
    let shares = [0, 1].map(|index| run.0.share_of(&scenario.populations[index]));
    assert_eq!(shares, [Some(1.0), None]);
}
