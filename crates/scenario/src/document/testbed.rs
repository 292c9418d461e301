//! The keys of a test bed, from which `freshet rfc9411` makes its own scenarios.

use freshet_base::error::Result;

use super::{DAY, Device, HOUR, Population, SECOND, Tcp, TlsTable, Workload, unknown_key};
use crate::Scenario;
use crate::kinds::*;
use crate::section::{Entry, Field, Key, Several, listed, section};
use crate::syntax::Node;

section! {
    /// A test bed for `freshet rfc9411`.
    #[schemars(title = "freshet test bed", extend("required" = ["format", "dut"]))]
    Testbed {
        /// The version of this file's format: 1.
        format: Key<Format>,
        /// Makes every random choice repeatable. Default: drawn from the system.
        seed: Key<Count<0, { u64::MAX }>>,
        /// More arguments for DPDK's EAL.
        eal: Key<Words>,
        /// freshet's ports, as in a scenario.
        device: Several<Device>,
        /// The clients and the servers, as in a scenario, but with no port and no workload.
        population: Several<Population>,
        /// Changes to the TCP of RFC 9411 4.3.1.1. The report lists them as a deviation.
        tcp: Tcp,
        /// Certificates and names, for a device that inspects TLS.
        tls: TlsTable,
        /// The device under test, in words for the report.
        dut: Dut,
        /// What the device must reach for exit status 0.
        target: Targets,
        /// The traffic mix of test 7.1. Default: one of web pages and API calls.
        application: Several<Application>,
        /// Changes to the sizes, the suites and the times.
        plan: Plan,
    }
}

impl Testbed {
    /// The keys of the tables that a scenario does not have.
    pub(crate) const TABLES: [&[&str]; 5] = [
        Self::KEYS,
        Dut::KEYS,
        Targets::KEYS,
        Application::KEYS,
        Plan::KEYS,
    ];
}

section! {
    /// What RFC 9411 6.1 asks to know of the device.
    #[schemars(extend("required" = ["model"]))]
    Dut {
        /// Its make and model.
        model: Key<Text>,
        /// Its operating system and version.
        software: Key<Text>,
        /// Its interfaces, and their speeds.
        ports: Key<Text>,
        /// For a virtual device: its host, hypervisor, cores and memory.
        host: Key<Text>,
        /// The security features that are on, and their settings.
        features: Key<Text>,
        /// How many access rules it has.
        acls: Key<Text>,
        /// How it inspects TLS. Default: it does not.
        tls_inspection: Key<Text>,
        /// How its security effectiveness was evaluated (appendix A). Default: it was not.
        security_effectiveness: Key<Text>,
        /// Anything else.
        notes: Key<Text>,
    }
}

section! {
    /// Those with TLS are for the first suite.
    Targets {
        /// 7.1: bits per second at layer 2.
        mix_throughput: Key<BitRate>,
        /// 7.2: connections per second, with the smallest object.
        rate: Key<Count<10, 100_000_000>>,
        /// 7.3: bits per second at layer 2, with the largest object.
        throughput: Key<BitRate>,
        /// 7.5: connections at once.
        connections: Key<Count<10, { Scenario::MAX_CONNECTIONS }>>,
        /// 7.6: as `rate`.
        tls_rate: Key<Count<10, 100_000_000>>,
        /// 7.7: as `throughput`.
        tls_throughput: Key<BitRate>,
        /// 7.9: as `connections`.
        tls_connections: Key<Count<10, { Scenario::MAX_CONNECTIONS }>>,
    }
}

section! {
    #[schemars(extend("required" = ["name"]))]
    Application {
        /// Its name in the report.
        name: Key<Name>,
        /// Its share of the traffic. Default: 1.
        weight: Key<Count<1, 1000>>,
        /// The servers' port. Default: 80, or 443 with TLS, or a capture's own.
        port: Key<Count<1, 65535>>,
        /// Whether it is in TLS, with the first suite. Default: false.
        tls: Key<Switch>,
        /// What it says, as in a scenario. Default: http.
        workload: Workload,
    }
}

section! {
    Plan {
        /// The objects of the tests of rate, throughput and latency, such as ["1k", "64k", "mixed"].
        sizes: Key<ObjectSizes>,
        /// The cipher suites of the tests with TLS. Default: the four of RFC 9411 4.3.1.4.
        suites: Key<Ciphers>,
        /// Those that a test of throughput keeps open. Default: enough for a round trip of 25 ms.
        connections: Key<Count<1, { Scenario::MAX_CONNECTIONS }>>,
        /// The init phase. Default: "5s".
        init: Key<Span<0, HOUR>>,
        /// The ramp-up, and the ramp-down. Default: "10s".
        ramp: Key<Span<0, HOUR>>,
        /// The sustain phase of the trials that count. Default: "300s".
        duration: Key<Span<{ 2 * SECOND }, DAY>>,
        /// That of the trials that only narrow a search. Default: "30s".
        search_duration: Key<Span<{ 2 * SECOND }, DAY>>,
        /// A search stops when a failing load is within this share of a passing one. Default: "1%".
        precision: Key<Share>,
        /// The pause between trials. Default: "5s".
        settle: Key<Span<0, DAY>>,
        /// What that pause may grow to, for a device that has not recovered. Default: "3m".
        max_settle: Key<Span<0, DAY>>,
    }
}

listed! {
    Application, 16, |it| it.name.get();
}
