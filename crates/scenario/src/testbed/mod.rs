//! A test bed: ports, addresses and a description of the device between them. The tests of RFC 9411
//! each make an [`Experiment`](crate::Experiment) of it, with their own [`Traffic`] and [`Profile`].

mod traffic;

use std::path::Path;
use std::time::Duration;

use freshet_base::error::Result;
use schemars::generate::SchemaSettings;

pub use self::traffic::{Objects, Profile, Suite, Traffic};
use crate::document::{self, require_format};
use crate::resolve::{error_at, random_seed};
use crate::section::Field;
use crate::syntax::url::PortGiven;
use crate::syntax::{file, quote};
use crate::{Node, Options};

/// Seven tenths of it are encrypted.
const DEFAULT_MIX: &str = "application = [
    { name = 'web in TLS', weight = 65, tls = true, workload = { requests = 10, response_size = ['1k', '16k', '64k'] } },
    { name = 'API in TLS', weight = 5, tls = true, port = 8443, workload = { requests = 20, request_size = 500, response_size = '4k' } },
    { name = 'web', weight = 30, workload = { requests = 10, response_size = ['1k', '16k', '64k'] } },
]";

pub struct Testbed {
    /// The file, and what lies over it.
    layers: Vec<Node>,
    options: Options,
    pub seed: u64,
    /// The keys of `dut` that are set. The first is `model`.
    pub dut: Vec<(&'static str, String)>,
    pub targets: Targets,
    pub choices: Choices,
    /// At least one.
    pub applications: Vec<Application>,
    pub has_default_mix: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Targets {
    pub mix_throughput: Option<u64>,
    /// Each without TLS, and with it.
    pub rate: [Option<u64>; 2],
    pub throughput: [Option<u64>; 2],
    pub connections: [Option<u64>; 2],
}

/// The keys of `plan`.
#[derive(Debug, Clone, Default)]
pub struct Choices {
    /// The fixed sizes, in rising order, of which there is at least one, and then any mix.
    pub objects: Option<Vec<Objects>>,
    pub suites: Option<Vec<Suite>>,
    pub connections: Option<u64>,
    pub init: Option<Duration>,
    pub ramp: Option<Duration>,
    pub duration: Option<Duration>,
    pub search_duration: Option<Duration>,
    pub precision: Option<f64>,
    pub settle: Option<Duration>,
    pub max_settle: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Application {
    pub name: String,
    pub weight: u64,
    pub is_encrypted: bool,
}

impl Testbed {
    pub fn read(path: &Path, overrides: Vec<Node>, options: Options) -> Result<Self> {
        let root = file::read(path)?;
        require_format(&root, "a test bed")?;
        let mut layers = [vec![root], overrides].concat();
        let has_default_mix = keys_of(&layers)?.application.0.is_empty();
        if has_default_mix {
            layers.push(Node::assignment("the built-in", DEFAULT_MIX)?);
        }
        let keys = keys_of(&layers)?;
        require_bare(&keys)?;
        let target = &keys.target;
        Ok(Self {
            layers,
            options,
            seed: keys.seed.get().unwrap_or_else(random_seed),
            dut: dut(&keys)?,
            targets: Targets {
                mix_throughput: target.mix_throughput.get(),
                rate: [target.rate.get(), target.tls_rate.get()],
                throughput: [target.throughput.get(), target.tls_throughput.get()],
                connections: [target.connections.get(), target.tls_connections.get()],
            },
            choices: choices(&keys.plan)?,
            applications: applications(&keys.application.0)?,
            has_default_mix,
        })
    }

    pub fn is_simulated(&self) -> bool {
        self.options.simulate
    }

    /// The JSON Schema of its file.
    pub fn schema() -> serde_json::Value {
        let generator = SchemaSettings::draft07().into_generator();
        (generator.into_root_schema_for::<document::Testbed>()).to_value()
    }
}

fn keys_of(layers: &[Node]) -> Result<document::Testbed> {
    let mut keys = document::Testbed::default();
    layers.iter().try_for_each(|it| keys.assign(it))?;
    Ok(keys)
}

/// Refuses what the tests choose for themselves.
fn require_bare(keys: &document::Testbed) -> Result<()> {
    let all = &keys.population.0;
    if !all.iter().any(|it| it.to.is_set()) || !all.iter().any(|it| it.listen.is_set()) {
        let problem =
            "a test bed needs a [[population]] with `local` and `to`, and one with `listen`";
        return Err(error_at(&keys.source, problem));
    }
    for population in all {
        let service = population.to.or(&population.listen);
        if service
            .peek()
            .is_some_and(|it| it.is_url || it.port == PortGiven::Yes)
        {
            return Err(service.error("give the addresses alone: the tests use ports 80 and 443"));
        }
        if population.workload.source.is_some() {
            let problem = "the tests have their own workloads. That of test 7.1 is [[application]]";
            return Err(error_at(&population.workload.source, problem));
        }
    }
    for tls in all.iter().map(|it| &it.tls.0).chain([&keys.tls.0]) {
        let chosen = [
            tls.enabled.source(),
            tls.version.source(),
            tls.ciphers.source(),
            tls.groups.source(),
            tls.key.source(),
            tls.resumption.source(),
        ];
        if let Some(source) = chosen.into_iter().flatten().next() {
            return Err(source.error("the tests set this themselves, from `plan.suites`"));
        }
        if tls.keylog.is_set() {
            let cure = "run one saved trial again with --set population.tls.keylog=FILE";
            return Err((tls.keylog).error(format!("the tests keep no key log: {cure}")));
        }
    }
    Ok(())
}

fn dut(keys: &document::Testbed) -> Result<Vec<(&'static str, String)>> {
    let dut = &keys.dut;
    let texts = [
        &dut.model,
        &dut.software,
        &dut.ports,
        &dut.host,
        &dut.features,
        &dut.acls,
        &dut.tls_inspection,
        &dut.security_effectiveness,
        &dut.notes,
    ];
    let given = (document::Dut::KEYS.iter().zip(texts)).filter_map(|(&key, text)| {
        let words = Vec::from_iter(text.get()?.split_whitespace().map(String::from));
        (!words.is_empty()).then(|| (key, words.join(" ")))
    });
    match Vec::from_iter(given) {
        given if given.first().is_some_and(|it| it.0 == "model") => Ok(given),
        _ => Err(error_at(
            &dut.source.clone().or(keys.source.clone()),
            "the report must name the device under test: give [dut] its `model`",
        )),
    }
}

fn choices(keys: &document::Plan) -> Result<Choices> {
    if keys.precision.get() == Some(0.0) {
        return Err(keys.precision.error("this must be above 0%"));
    }
    if keys.max_settle.is_set() && keys.max_settle.get() < keys.settle.get() {
        return Err(keys.max_settle.error("this must be at least plan.settle"));
    }
    let objects = |size: Option<u64>| size.map_or(Objects::Mixed, Objects::Size);
    Ok(Choices {
        objects: (keys.sizes.get()).map(|all| all.into_iter().map(objects).collect()),
        suites: (keys.suites.get()).map(|all| all.into_iter().map(Suite).collect()),
        connections: keys.connections.get(),
        init: keys.init.get(),
        ramp: keys.ramp.get(),
        duration: keys.duration.get(),
        search_duration: keys.search_duration.get(),
        precision: keys.precision.get(),
        settle: keys.settle.get(),
        max_settle: keys.max_settle.get(),
    })
}

fn applications(tables: &[document::Application]) -> Result<Vec<Application>> {
    let mut all: Vec<Application> = Vec::new();
    for keys in tables {
        let missing = || error_at(&keys.source, "an application needs a `name`");
        let name = keys.name.get().ok_or_else(missing)?;
        if all.iter().any(|it| it.name == name) {
            let problem = format!("two applications are named {}", quote(&name));
            return Err(keys.name.error(problem));
        }
        all.push(Application {
            name,
            weight: keys.weight.get().unwrap_or(1),
            is_encrypted: keys.tls.get().unwrap_or(false),
        });
    }
    Ok(all)
}

#[cfg(test)]
mod tests;
