use freshet_base::timer::Time;

use super::*;

const OURS: u32 = 0xc612_0001;

fn neighbours(line: &str) -> Neighbours {
    let line = format!("{line} --dev memif:link");
    Neighbours::new(
        &freshet_scenario::scenario_from_args(line.split(' ')).unwrap(),
        0,
    )
}

/// 198.18.0.1 is host 0.
fn host(number: u32) -> Address {
    Address::v4(OURS + number)
}

fn mac(last: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, last])
}

/// In which millisecond the first of two workers asks for which host, while the other has trouble
/// during `troubled`.
fn requests(neighbours: &Neighbours, troubled: std::ops::Range<u64>) -> Vec<(u64, u32)> {
    let (mut resolvers, mut requests) = (<[Resolver; 2]>::default(), Vec::new());
    for ms in 0..10_000 {
        let now = Time(ms * 1_000_000);
        let troubles = [0, ms.clamp(troubled.start, troubled.end) - troubled.start];
        for (worker, resolver) in resolvers.iter_mut().enumerate().rev() {
            if now >= resolver.next_wake() {
                let request = resolver.poll(neighbours, worker == 0, troubles[worker], now);
                requests.extend(request.map(|(_, target)| (ms, target.low() - OURS)));
            }
        }
    }
    requests
}

#[test]
fn neighbours_are_asked_for_again_only_in_trouble_and_at_most_once_a_second() {
    let neighbours = neighbours("client --local 198.18.0.1 --to 198.18.0.2-198.18.0.3:80");
    neighbours.learn(host(1).into(), mac(1));
    neighbours.learn(host(2).into(), mac(2));
    assert_eq!(requests(&neighbours, 0..0), []);
    let requests = requests(&neighbours, 2000..5000);
    for number in [1, 2] {
        let times = requests.iter().filter(|it| it.1 == number).map(|it| it.0);
        let times: Vec<_> = times.collect();
        assert!((2000..2200).contains(&times[0]) && (3..=4).contains(&times.len()));
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= 1000));
    }
}

#[test]
fn a_mac_address_is_replaced_only_when_every_caller_has_left_it() {
    let neighbours = neighbours("server --listen 198.18.0.1:80");
    for number in [1, 2] {
        neighbours.meet(host(number).into(), mac(1), host(0));
    }
    neighbours.learn(host(1).into(), mac(9));
    assert_eq!(neighbours.moves().next(), None);
    neighbours.learn(host(2).into(), mac(9));
    assert_eq!(neighbours.moves().next(), Some((mac(1), mac(9))));
}

#[test]
fn a_server_keeps_few_callers_and_none_if_it_was_given_a_mac_address() {
    for (flags, kept) in [("", MOST_CALLERS), (" --gateway-mac 02:00:00:00:00:01", 0)] {
        let neighbours = neighbours(&format!("server --listen 198.18.0.1:80{flags}"));
        (2..2000).for_each(|number| neighbours.meet(host(number / 2).into(), mac(1), host(0)));
        let callers = neighbours.callers().map(|it| it.name.address);
        assert!(callers.eq((1..=kept as u32).map(host)));
    }
}
