use crate::resolve::tests::{CLIENT, SERVER, refusal, scenario};
use crate::*;

const ENDS: &str = "local=198.18.9.1,remote=198.18.9.2";

fn tunnel(command: &str, flags: &str) -> Tunnel {
    scenario(command, flags).populations[0].tunnel.unwrap()
}

#[test]
fn two_tags_are_outer_and_inner_and_a_count_is_still_one() {
    for (given, expected) in [
        ("100.200", "100.200"),
        ("1.20", "1.20"),
        ("7.0", "7"),
        ("1.5k", "1500"),
    ] {
        let vlan = scenario(CLIENT, &format!("--vlan {given}")).devices[0].vlan;
        assert_eq!(vlan.unwrap().to_string(), expected);
    }
    let file = b"format = 1\ndevice = { dev = 'null', vlan = 100.200 }\npopulation.listen = '198.19.0.1:80'";
    let document = Document::parse("s.toml".as_ref(), file).unwrap();
    let devices = document
        .resolve(Options::default())
        .unwrap()
        .scenario
        .devices;
    assert_eq!(devices[0].vlan.unwrap().to_string(), "100.200");
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    for (flags, words) in [
        ("--vlan 100.4095", "the most is 4094"),
        ("--vlan 0.5", "the least is 1"),
        ("--vlan 1.2.3", "too many tags"),
        ("--tunnel ENDS,id=1", "needs `kind`"),
        ("--tunnel kind=gre,ENDS,id=1", "the choices are vxlan, gtpu"),
        ("--tunnel kind=vxlan,ENDS", "needs `id`"),
        ("--tunnel kind=vxlan,ENDS,vni=1", "did you mean `id`"),
        ("--tunnel kind=vxlan,ENDS,id=16777216", "at most 16777215"),
        ("--tunnel kind=gtpu,ENDS,id=4294967296", "up to 32 bits"),
        ("--tunnel kind=gtpu,ENDS,id=9-1", "a rising range"),
        ("--tunnel kind=gtpu,local=198.18.9.1,id=1", "needs `remote`"),
        (
            "--tunnel kind=gtpu,ENDS,id=1,remote=198.18.9.1",
            "own endpoint",
        ),
        (
            "--tunnel kind=gtpu,ENDS,id=1,remote=2001:2::1",
            "use IPv4 for both",
        ),
        (
            "--tunnel kind=gtpu,ENDS,id=1,local=198.18.8.0/24",
            "one address",
        ),
        (
            "--tunnel kind=gtpu,ENDS,id=1 --macs per_address",
            "carries no MAC",
        ),
        (
            "--tunnel kind=gtpu,ENDS,id=1,gateway=198.18.9.3 --gateway 198.18.9.4",
            "keep one",
        ),
        ("--tunnel kind=vxlan,ENDS,id=1 --mtu 600", "at least 626"),
        (
            "--tunnel kind=gtpu,ENDS,id=1 --mtu 1300 --local 2001:2::1 --to [2001:2::2]:80",
            "at least 1316",
        ),
        (
            "--tunnel kind=vxlan,ENDS,id=1-20000 --local 10.0.0.0/8",
            "at most 16384 VXLAN",
        ),
        (
            "--tunnel kind=vxlan,ENDS,id=1-200 --local 10.0.0.0/8 --to 198.19.0.0/24:80",
            "fewer targets or VNIs",
        ),
        (
            "--tunnel kind=vxlan,ENDS,id=1 --local 10.0.0.0/8 --connections 2 --shard 1/2",
            "need 2 endpoints",
        ),
    ] {
        let message = refusal(CLIENT, &flags.replace("ENDS", ENDS));
        assert!(message.contains(words), "{flags}: {message}");
    }
    let message = refusal(
        SERVER,
        "--tunnel kind=vxlan,local=198.18.9.1,id=1 --gateway 198.19.0.9",
    );
    assert!(
        message.contains("`remote` to reach the gateway"),
        "{message}"
    );
}

#[test]
fn the_guard_covers_every_outer_address() {
    for key in ["local", "remote", "gateway"] {
        let flags = format!("--tunnel kind=vxlan,{ENDS},id=1,{key}=198.20.0.1");
        assert!(
            refusal(CLIENT, &flags).contains("198.20.0.1 is a public address"),
            "{key}"
        );
        scenario(CLIENT, &format!("{flags} --allow-public"));
    }
    let flags = format!("--tunnel kind=gtpu,{ENDS},id=1 --gateway 198.20.0.1");
    assert!(refusal(CLIENT, &flags).contains("is a public address"));
}

#[test]
fn a_gateway_is_inside_vxlan_and_outside_gtp() {
    for (kind, inside, outside) in [
        ("vxlan", Some("198.18.0.9"), "198.18.9.2"),
        ("gtpu", None, "198.18.0.9"),
    ] {
        let flags = format!("--tunnel kind={kind},{ENDS},id=1 --gateway 198.18.0.9");
        let population = &scenario(CLIENT, &flags).populations[0];
        assert_eq!(
            population.neighbours().map(|it| it.to_string()).as_deref(),
            inside
        );
        assert_eq!(population.outer_neighbour().unwrap().to_string(), outside);
    }
}

#[test]
fn a_shard_has_its_own_endpoint_and_keeps_its_hosts_identifiers() {
    let flags = "--local 10.0.0.1-10.0.0.100 --connections 2 --shard 2/2 \
                 --tunnel kind=gtpu,local=198.18.9.1-198.18.9.2,remote=198.18.9.9,id=1001-1100";
    let it = tunnel(CLIENT, flags);
    assert_eq!(
        (it.local.to_string(), it.ids.first),
        ("198.18.9.2".into(), 1051)
    );
}

#[test]
fn a_nic_makes_no_checksum_inside_a_tunnel() {
    let flags = format!("--dev 3b:00.0 --tunnel kind=vxlan,{ENDS},id=1");
    let nic = &scenario(CLIENT, &flags).devices[0].nic;
    assert!(nic.rss && !nic.tx_checksum && !nic.tso);
}

#[test]
fn identifiers_that_no_address_gets_are_noted() {
    let line = format!("{CLIENT} --tunnel kind=vxlan,{ENDS},id=1-10");
    let notes = experiment_from_args(line.split(' ')).unwrap().notes;
    assert!(
        notes[0].contains("uses 1 of its tunnel's 10 identifiers"),
        "{notes:?}"
    );
}

#[test]
fn an_address_is_in_one_place_and_the_simulator_leaves_out_a_tunnel_that_it_cannot_end() {
    let resolve = |more: &str| {
        let file = format!(
            "format = 1
             device = [{{ name = 'a', dev = 'tap:a' }}, {{ name = 'b', dev = 'tap:b' }}]
             population = [{{ device = 'b', listen = '198.19.0.1:80' }}, {more}
                 {{ device = 'a', local = '10.0.0.1', to = '198.19.0.1:80', tunnel = 'kind=vxlan,{ENDS},id=1' }}]"
        );
        let options = Options {
            simulate: true,
            ..Options::default()
        };
        Document::parse("s.toml".as_ref(), file.as_bytes())?.resolve(options)
    };
    let experiment = resolve("").unwrap();
    assert_eq!(experiment.scenario.populations[1].tunnel, None);
    assert!(experiment.notes[0].contains("tunnels are left out"));
    let error = resolve("{ device = 'a', local = '10.0.0.1', to = '198.19.0.1:81' },").unwrap_err();
    assert!(
        error
            .to_string()
            .contains("has 10.0.0.1 too, in another tunnel"),
        "{error}"
    );
}
