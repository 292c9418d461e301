use super::*;
use crate::{Experiment, Level, Protocol, Role};

const EXAMPLE: &str = "../../config/testbed.toml";
const PROFILE: Profile = Profile {
    level: Level {
        connections: Some(40.0),
        rate: None,
        request_rate: None,
        bandwidth: Some(1e7),
    },
    ramp: Duration::from_secs(10),
    duration: Duration::from_secs(300),
    closing: Duration::from_secs(20),
    think: Duration::ZERO,
};

fn read(assignments: &[&str]) -> Result<Testbed> {
    let overrides = assignments
        .iter()
        .map(|it| Node::assignment("--set", it).unwrap());
    Testbed::read(Path::new(EXAMPLE), overrides.collect(), Options::default())
}

fn experiment(assignments: &[&str], objects: Objects, suite: Option<Suite>) -> Result<Experiment> {
    let traffic = Traffic {
        objects,
        requests: Some(10),
        suite,
    };
    read(assignments)?.experiment(&traffic, &PROFILE)
}

#[test]
fn the_published_schema_and_the_manual_have_every_key() {
    freshet_base::testing::assert_published("testbed.schema.json", &Testbed::schema());
    let manual = include_str!("../../../../docs/rfc9411.md");
    for key in document::Testbed::TABLES.concat() {
        let forms = [format!("`{key}`"), format!("[{key}]")];
        assert!(forms.iter().any(|it| manual.contains(it)), "{key}");
    }
}

#[test]
fn rfc9411_4_3_1_4_each_suite_has_its_key_and_group_and_no_resumption() {
    let expected = [
        ("ECDHE-ECDSA-AES128-GCM-SHA256", "p256", "P-256"),
        ("ECDHE-RSA-AES128-GCM-SHA256", "rsa2048", "P-256"),
        ("ECDHE-ECDSA-AES256-GCM-SHA384", "p384", "P-384"),
        ("ECDHE-RSA-AES256-GCM-SHA384", "rsa4096", "P-384"),
    ];
    for (suite, (cipher, key, group)) in Suite::RECOMMENDED.into_iter().zip(expected) {
        let scenario = experiment(&[], Objects::Mixed, Some(suite))
            .unwrap()
            .scenario;
        for population in &scenario.populations {
            let tls = population.workload.tls.as_ref().unwrap();
            assert_eq!(
                Vec::from_iter(tls.ciphers.iter().map(|it| it.openssl_name())),
                [cipher]
            );
            assert_eq!(
                Vec::from_iter(tls.groups.iter().map(|it| it.name())),
                [group]
            );
            assert!(!tls.resumption && population.service().ends_with(":443"));
            assert!(population.role() == Role::Client || tls.key.name() == key);
        }
    }
}

#[test]
fn rfc9411_4_3_4_the_load_rises_is_held_and_falls_to_nothing() {
    let scenario = experiment(&[], Objects::Size(1000), None).unwrap().scenario;
    let [held, rest] = scenario.steps[..] else {
        panic!("there are two steps");
    };
    assert_eq!((held.ramp, held.duration), (PROFILE.ramp, PROFILE.duration));
    assert_eq!((held.level, rest.ramp), (PROFILE.level, PROFILE.ramp));
    assert_eq!(
        [rest.level.connections, rest.level.bandwidth],
        [Some(0.0); 2]
    );
    for population in &scenario.populations {
        assert!(population.workload.tls.is_none() && population.service().ends_with(":80"));
        assert_eq!(population.tcp.preset.name(), "rfc9411");
    }
}

#[test]
fn each_application_has_its_own_populations_port_and_weight() {
    let mix = "application = [
        { name = 'site', weight = 3, tls = true },
        { name = 'names', port = 53, workload = { kind = 'rr', transport = 'udp' } },
        { name = 'mail', workload.replay = '../../config/mail.pcapng' },
    ]";
    let suite = Some(Suite::RECOMMENDED[0]);
    let scenario = experiment(&[mix], Objects::Applications, suite)
        .unwrap()
        .scenario;
    let testbed = read(&[mix]).unwrap();
    let [site, names, mail] = [0, 1, 2].map(|index| &testbed.members(&scenario, index)[0]);
    assert!(matches!(site.workload.protocol, Protocol::Http(..)) && site.workload.tls.is_some());
    assert!(site.service().ends_with(":443") && names.service().ends_with(":53"));
    assert!(mail.workload.protocol.keeps_ports() && mail.workload.tls.is_none());
    assert_eq!([site, names, mail].map(|it| it.weight), [3, 1, 1]);
}

#[test]
fn an_applications_bodies_are_checked_wherever_they_can_be() {
    for (workload, is_checked) in [
        ("requests = 2", true),
        ("verify = false", false),
        ("filler = 'random'", false),
        ("body = 'text'", false),
    ] {
        let mix = format!("application = [{{ name = 'a', workload = {{ {workload} }} }}]");
        let experiment = experiment(&[&mix], Objects::Applications, None).unwrap();
        let mut populations = experiment.scenario.populations.iter();
        assert!(
            populations.all(|it| it.workload.verify == is_checked),
            "{workload}"
        );
    }
}

#[test]
fn what_the_tests_choose_themselves_is_refused_with_its_cause() {
    for (assignment, cause) in [
        ("dut.model=", "give [dut] its `model`"),
        ("dut.model=' '", "give [dut] its `model`"),
        ("dut.make=x", "unknown key `make`: the choices are model"),
        ("load.rate=5", "the tests set this themselves"),
        (
            "target.bandwidth=1G",
            "the choices are mix_throughput, rate",
        ),
        ("target.rate=5", "the least is 10"),
        (
            "population.clients.to=198.19.0.1:80",
            "the tests use ports 80 and 443",
        ),
        (
            "population.clients.to=http://198.19.0.1",
            "the tests use ports 80 and 443",
        ),
        ("population.clients.to=8.8.8.8", "is a public address"),
        ("population.servers.listen=", "one with `listen`"),
        ("population.workload.requests=2", "[[application]]"),
        ("tls.ciphers=TLS_AES_128_GCM_SHA256", "from `plan.suites`"),
        ("population.tls.resumption=on", "from `plan.suites`"),
        ("tls.keylog=keys", "keep no key log"),
        ("plan.sizes=mixed", "give 1 to 32 sizes"),
        ("plan.duration=1s", "the least is 2s"),
        ("plan.precision=0", "above 0%"),
        ("plan={settle='5s',max_settle='1s'}", "at least plan.settle"),
        ("application=[{weight=2}]", "needs a `name`"),
        (
            "application=[{name='a'},{name='a'}]",
            "two applications are named `a`",
        ),
        (
            "application=[{name='a'},{name='b'}]",
            "uses the same tuples",
        ),
    ] {
        let suite = Some(Suite::RECOMMENDED[0]);
        let error = experiment(&[assignment], Objects::Applications, suite).unwrap_err();
        assert!(error.to_string().contains(cause), "{assignment}: {error}");
    }
}
