use super::*;

fn level(text: &str) -> Level {
    let pairs = text.split(' ').map(|it| it.split_once('=').unwrap());
    let pairs: Vec<_> = pairs.map(|it| (it.0.into(), it.1.into())).collect();
    Level::parse(&pairs).unwrap()
}

#[test]
fn a_key_moves_the_main_load_by_a_tenth_and_leaves_the_others() {
    for (now, less, more) in [
        ("connections=50", "connections=45", "connections=55"),
        ("connections=50 rate=1k", "rate=900", "rate=1100"),
        ("rate=0.5 bandwidth=1M", "rate=0.45", "rate=0.55"),
        (
            "connections=5 bandwidth=1M",
            "bandwidth=900k",
            "bandwidth=1100k",
        ),
        (
            "rate=5 request_rate=20",
            "request_rate=18",
            "request_rate=22",
        ),
        ("connections=1", "connections=0", "connections=2"),
    ] {
        let now = level(now);
        assert_eq!(Order::Less.level(&now, &now), Ok(level(less)));
        assert_eq!(Order::More.level(&now, &now), Ok(level(more)));
    }
}

#[test]
fn a_paused_load_comes_back_at_a_tenth_of_the_scenarios() {
    let (paused, planned) = (level("rate=0"), level("rate=2k"));
    assert_eq!(Order::More.level(&paused, &planned), Ok(level("rate=200")));
    assert_eq!(Order::Less.level(&paused, &planned), Ok(paused));
}

#[test]
fn a_run_with_no_load_refuses_the_keys() {
    let none = Level::default();
    let refusal = Order::More.level(&none, &none).unwrap_err();
    assert_eq!(refusal.to_string(), "this run sets no load of its own");
}
