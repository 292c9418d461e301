//! Every way in which a run departs from RFC 9411, or had to interpret it.

use freshet_scenario::testbed::{Objects, Suite};
use freshet_tcp::Config;
use freshet_tcp::config::Preset;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::case::{Case, Kind, Test};
use super::plan::{LEAST_INIT, LEAST_SUSTAIN, Plan, recommended};
use super::qualification::Qualification;
use crate::figures::{counted, percent};

/// A reference test does not reasonably exceed a result that is this share of its own.
const NEAR_THE_REFERENCE: f64 = 0.8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Deviation {
    /// Of RFC 9411.
    pub section: String,
    /// Or else it is from a recommendation, or is a reading of the text.
    pub breaks_conformance: bool,
    pub text: String,
}

#[derive(Default)]
struct List(Vec<Deviation>);

impl List {
    fn add(
        &mut self,
        applies: bool,
        section: &str,
        breaks_conformance: bool,
        text: impl Into<String>,
    ) {
        self.0.extend(applies.then(|| Deviation {
            section: section.into(),
            breaks_conformance,
            text: text.into(),
        }));
    }

    fn breach(&mut self, applies: bool, section: &str, text: impl Into<String>) {
        self.add(applies, section, true, text);
    }

    fn note(&mut self, applies: bool, section: &str, text: impl Into<String>) {
        self.add(applies, section, false, text);
    }
}

/// Those that break conformance come first.
pub fn all(plan: &Plan, report: &Qualification) -> Vec<Deviation> {
    let mut list = List::default();
    of_the_plan(&mut list, plan, report);
    of_the_test_bed(&mut list, plan, report);
    of_the_method(&mut list, plan, report);
    list.0.sort_by_key(|it| !it.breaks_conformance);
    list.0
}

fn has(plan: &Plan, is_it: impl Fn(&Case) -> bool) -> bool {
    plan.cases.iter().any(is_it)
}

fn sections(is_chosen: impl Fn(Test) -> bool) -> String {
    Vec::from_iter(Test::all().filter(|&it| is_chosen(it)).map(Test::section)).join(", ")
}

fn of_the_plan(list: &mut List, plan: &Plan, report: &Qualification) {
    let timing = &plan.timing;
    list.breach(
        plan.testbed.is_simulated(),
        "4.1",
        "It was a rehearsal in virtual time, with no device.",
    );
    list.breach(plan.is_quick, "7", "It was shortened by --quick.");
    list.breach(
        !report.is_finished(),
        "7",
        "It ended before all its cases had.",
    );
    let text = format!(
        "The sustain phase lasted {} s, and not 300 s.",
        timing.duration.as_secs_f64()
    );
    list.breach(timing.duration < LEAST_SUSTAIN, "4.3.4", text);
    let text = format!(
        "The init phase lasted {} s or until ARP and ND were answered, and not 5 s.",
        timing.init.as_secs_f64()
    );
    list.note(timing.init < LEAST_INIT, "4.3.4", text);

    let needs_all = has(plan, |it| {
        it.test.is_encrypted() && matches!(it.test.kind(), Kind::Rate | Kind::Throughput)
    });
    let lacking = Suite::RECOMMENDED
        .iter()
        .filter(|it| !plan.suites.contains(it));
    let lacking = lacking.count() as u64;
    let text = format!(
        "The tests of HTTPS left out {} of the four.",
        counted(lacking, "cipher suite")
    );
    list.breach(needs_all && lacking > 0, "7.6.1", text);
    let left_out = sections(|test| !has(plan, |it| it.test == test));
    list.note(
        !left_out.is_empty(),
        "7",
        format!("These tests were not run: {left_out}."),
    );
    let partial = sections(|test| {
        let has_size =
            |objects: &Objects| has(plan, |it| it.test == test && it.traffic.objects == *objects);
        has(plan, |it| it.test == test) && !recommended(test.kind()).iter().all(has_size)
    });
    list.note(
        !partial.is_empty(),
        "7",
        format!("Not every recommended size of object was run in {partial}."),
    );
    let aimless = plan
        .cases
        .iter()
        .filter(|it| it.target.is_none() && it.test.kind() != Kind::Latency);
    let aimless = aimless.count() as u64;
    let text = format!(
        "{} had no target. There step 1 was a fixed light load, and step 3 followed it at once.",
        counted(aimless, "case")
    );
    list.note(aimless > 0, "7.2.4", text);
}

fn of_the_test_bed(list: &mut List, plan: &Plan, report: &Qualification) {
    let (scenario, lacks) = (&plan.sample.scenario, |key| !report.dut.contains_key(key));
    let is_live = !plan.testbed.is_simulated();
    list.breach(
        is_live && report.reference.is_none(),
        "5",
        "There was no reference test.",
    );
    let text = "The reference test ran in memory, so it shows what the generator's cores can do, and nothing of \
                its ports, cables or switches. --reference runs it through them.";
    list.note(
        report
            .reference
            .as_ref()
            .is_some_and(|it| !it.through_ports),
        "5",
        text,
    );
    let most = report
        .reference
        .as_ref()
        .map(|it| it.figures.transactions_per_second * NEAR_THE_REFERENCE);
    let mut results = report.cases().filter_map(|it| it.1.result);
    let is_near = most.is_some_and(|most| results.any(|it| it.transactions_per_second >= most));
    let text = format!(
        "A result had over {} of the transactions per second of the reference test.",
        percent(NEAR_THE_REFERENCE)
    );
    list.note(is_near, "5", text);
    let is_impaired = scenario.devices.iter().any(|it| it.impair.is_some());
    list.breach(
        is_live && is_impaired,
        "5",
        "The generator added loss, delay or a limit of its own, by `impair`.",
    );
    let is_changed = scenario.populations.iter().any(|it| {
        it.tcp != Config::preset(Preset::Rfc9411)
            || it.dscp != 0
            || scenario.devices[it.device].mtu != 1500
    });
    list.note(
        is_changed,
        "4.3.1",
        "The TCP, the MTU or the DSCP was not the recommended one.",
    );

    let text = "Security effectiveness was not evaluated. A device that inspects less may go faster, so these \
                figures do not show that it would stop an attack at these loads.";
    list.note(lacks("security_effectiveness"), "4.2.1", text);
    let text = "The device is not said to inspect TLS. Encrypted traffic then costs it no more than any other TCP, \
                and hides its content, so these figures would be lower with inspection.";
    list.note(
        lacks("tls_inspection") && has(plan, |it| it.traffic.suite.is_some()),
        "7.1.3.1",
        text,
    );
    let unstated = ["software", "ports", "features", "acls"]
        .into_iter()
        .filter(|it| lacks(it));
    let unstated = Vec::from_iter(unstated).join(", ");
    list.note(
        !unstated.is_empty(),
        "6.1",
        format!("The test bed does not state the device's {unstated}."),
    );
    let text =
        "The application mix was freshet's default, and not one chosen for this device's use.";
    list.note(
        plan.testbed.has_default_mix && !report.applications.is_empty(),
        "7.1.1",
        text,
    );
}

fn of_the_method(list: &mut List, plan: &Plan, report: &Qualification) {
    let has_kind = |kind| has(plan, |it| it.test.kind() == kind);
    let is_rsa = |it: Suite| it.key().is_rsa();
    let text = "With an RSA key the handshake is signed with RSA-PSS, and not with PKCS#1 v1.5.";
    list.note(
        has(plan, |it| it.traffic.suite.is_some_and(is_rsa)),
        "4.3.1.4",
        text,
    );
    let text = "A connection's first transaction is timed from when its SYN was due. Each later one is timed from \
                its own request, and no time is counted while the generator holds a request back.";
    list.note(true, "6.3", text);
    let text = "Failed transactions and resets are counted through the ramps too. A sample of traffic may be off by \
                one transaction. Concurrency may deviate by a tenth of 50 connections, or of those opened in half a \
                second, where that is more than a tenth of its mean.";
    list.note(true, "7.2.3.3", text);
    let is_unchecked = has(plan, |case| {
        let sibling = case.test.sibling(Kind::Throughput);
        matches!(case.test.kind(), Kind::Rate | Kind::Concurrency)
            && !has(plan, |it| it.test == sibling)
    });
    let text = "With no test of throughput, nothing shows that a limit on connections was not one on throughput.";
    list.note(is_unchecked, "7.2.4.2", text);
    let text = "The ramp to many connections is a whole number of think times, so that their GETs come at a constant \
                rate. It may thus be longer than the RFC's.";
    list.note(has_kind(Kind::Concurrency), "7.5.3.2", text);
    let shown = report.cases().filter_map(|it| it.1.shown());
    let mut pairs = shown.flat_map(|it| it.samples.windows(2));
    let is_coarse = pairs.any(|two| two[1].second - two[0].second >= 2.0);
    list.breach(
        is_coarse,
        "4.3.4",
        "A trial of over 68 minutes kept its samples 2 s or more apart.",
    );
}
