//! The nine tests, and the cases that each is run in.

use freshet_scenario::Variable;
use freshet_scenario::testbed::{Objects, Suite, Traffic};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::criteria::Check;
use crate::figures::bytes;

/// What a test measures.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TestKind")]
pub enum Kind {
    Mix,
    Rate,
    Throughput,
    Latency,
    Concurrency,
}

/// In the order of their sections.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Test(u8);

impl Test {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=9).map(Self)
    }

    /// From its section's number.
    pub fn parse(text: &str) -> Result<Self, String> {
        let found = Self::all().find(|it| it.section() == text.trim());
        found.ok_or_else(|| "the tests are 7.1 to 7.9, as in --tests 7.2,7.6".into())
    }

    pub fn section(self) -> String {
        format!("7.{}", self.0)
    }

    pub fn kind(self) -> Kind {
        use Kind::{Concurrency, Latency, Mix, Rate, Throughput};
        match self.0 {
            1 => Mix,
            number => [Rate, Throughput, Latency, Concurrency][usize::from(number - 2) % 4],
        }
    }

    /// Whether all its traffic is HTTPS.
    pub fn is_encrypted(self) -> bool {
        self.0 > 5
    }

    /// The test of another kind, with the same protocol.
    pub(super) fn sibling(self, kind: Kind) -> Self {
        let is_it = |it: &Self| it.kind() == kind && it.is_encrypted() == self.is_encrypted();
        Self::all().find(is_it).unwrap_or(self)
    }

    pub fn title(self) -> String {
        let protocol = if self.is_encrypted() { "HTTPS" } else { "HTTP" };
        match self.kind() {
            Kind::Mix => "Throughput with an application mix".into(),
            Kind::Rate => format!("{protocol} connections per second"),
            Kind::Throughput => format!("{protocol} throughput"),
            Kind::Latency => format!("{protocol} latency"),
            Kind::Concurrency => format!("Concurrent {protocol} connections"),
        }
    }

    /// The validation criteria that must hold in a step. Every step must also reach its load.
    pub(super) fn criteria(self, step: u8) -> &'static [Check] {
        use Check::{Concurrency, FailedTransactions, Resets, Traffic};
        match (self.kind(), step) {
            // 7.3.4.1 and 7.7.4.1.
            (Kind::Throughput, 1) => &[FailedTransactions],
            (Kind::Throughput, _) => &[FailedTransactions, Traffic, Concurrency],
            // 7.9.4.1.
            (Kind::Concurrency, 1) if self.is_encrypted() => &[FailedTransactions, Resets],
            (Kind::Concurrency, _) => &[FailedTransactions, Resets, Traffic],
            (Kind::Mix, _) => &[FailedTransactions, Resets],
            (Kind::Rate | Kind::Latency, _) => &[FailedTransactions, Resets, Traffic, Concurrency],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Case {
    pub test: Test,
    pub traffic: Traffic,
    /// The user's, in the unit of the test's main figure.
    pub target: Option<u64>,
}

/// GETs on a connection, in the tests of throughput.
pub const GETS: u32 = 10;

impl Case {
    /// `kind` is the test's own, or for latency that of the test whose load it halves.
    pub fn new(test: Test, kind: Kind, objects: Objects, suite: Option<Suite>) -> Self {
        let requests = match kind {
            Kind::Rate => Some(1),
            Kind::Throughput => Some(GETS),
            _ => None,
        };
        Self {
            test,
            traffic: Traffic {
                objects,
                requests,
                suite,
            },
            target: None,
        }
    }

    /// The load that it sets.
    pub fn variable(&self) -> Variable {
        match (self.test.kind(), self.traffic.requests) {
            (Kind::Concurrency, _) => Variable::Connections,
            (_, Some(1)) => Variable::Rate,
            _ => Variable::Bandwidth,
        }
    }

    /// The case whose result sets this one's load (7.4.3.2), or its ramp (7.5.3.2).
    pub fn prerequisite(&self) -> Option<Self> {
        let kind = match (self.test.kind(), self.variable()) {
            (Kind::Latency, Variable::Bandwidth) => Kind::Throughput,
            (Kind::Latency | Kind::Concurrency, _) => Kind::Rate,
            _ => return None,
        };
        let Traffic { objects, suite, .. } = self.traffic;
        Some(Self::new(self.test.sibling(kind), kind, objects, suite))
    }

    /// It is safe in a file's name.
    pub fn id(&self) -> String {
        let objects = match self.traffic.objects {
            Objects::Size(size) => Some(size.to_string()),
            Objects::Mixed => Some("mixed".into()),
            Objects::Applications => None,
        };
        let gets = (self.traffic.requests).filter(|_| self.test.kind() == Kind::Latency);
        let parts = [
            Some(self.test.section()),
            objects,
            gets.map(|count| format!("x{count}")),
            self.traffic.suite.map(|it| it.name().into()),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("-")
    }

    /// What tells it from the others of its test and suite.
    pub fn label(&self) -> String {
        let objects = match self.traffic.objects {
            Objects::Size(size) => bytes(size),
            Objects::Mixed => "mixed objects".into(),
            Objects::Applications => "the mix".into(),
        };
        match (self.test.kind(), self.traffic.requests) {
            (Kind::Latency, Some(1)) => format!("{objects}, 1 GET"),
            (Kind::Latency, _) => format!("{objects}, {GETS} GETs"),
            _ => objects,
        }
    }

    pub fn heading(&self) -> String {
        let suite = self.traffic.suite.map(|it| format!(", {}", it.name()));
        let (section, title, label) = (self.test.section(), self.test.title(), self.label());
        format!("{section} {title}: {label}{}", suite.unwrap_or_default())
    }
}
