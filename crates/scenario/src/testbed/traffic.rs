//! The scenario of one trial, with the clients and servers of RFC 9411 4.3.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_tls::{Cipher, Group, KeyKind};

use super::{Testbed, keys_of};
use crate::document::{self, Document, Population};
use crate::kinds::WorkloadKind;
use crate::section::{Field, Several};
use crate::syntax::url::{PortGiven, Service};
use crate::{Experiment, Filler, Level, Node, Ports, Scenario, Variable};

/// The origin of the keys that a trial sets, in messages.
const OURS: &str = "the test's";
const USER_AGENT: &str = concat!("User-Agent: freshet/", env!("CARGO_PKG_VERSION"));

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Objects {
    Size(u64),
    Mixed,
    /// Whatever the test bed's applications say.
    Applications,
}

impl Objects {
    /// RFC 9411's table 5, in which all have the same weight.
    pub const MIXED: [u64; 10] = [
        200, 6_000, 8_000, 9_000, 10_000, 25_000, 26_000, 35_000, 59_000, 347_000,
    ];
}

/// A cipher suite, with the key and the group that RFC 9411 4.3.1.4 gives it or its like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Suite(pub Cipher);

impl Suite {
    pub const RECOMMENDED: [Self; 4] = [
        Self(Cipher::EcdsaAes128),
        Self(Cipher::RsaAes128),
        Self(Cipher::EcdsaAes256),
        Self(Cipher::RsaAes256),
    ];

    pub fn name(self) -> &'static str {
        self.0.openssl_name()
    }

    pub fn key(self) -> KeyKind {
        match self.0 {
            Cipher::RsaAes128 | Cipher::RsaChaCha20 => KeyKind::Rsa2048,
            Cipher::RsaAes256 => KeyKind::Rsa4096,
            Cipher::EcdsaAes256 | Cipher::Aes256 => KeyKind::P384,
            _ => KeyKind::P256,
        }
    }

    pub fn group(self) -> Group {
        match self.key() {
            KeyKind::P384 | KeyKind::Rsa4096 => Group::P384,
            _ => Group::P256,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Traffic {
    pub objects: Objects,
    /// On each connection. `None` keeps it open until the ramp-down.
    pub requests: Option<u32>,
    /// With applications, for those of them that are encrypted.
    pub suite: Option<Suite>,
}

/// A load that rises from nothing, is held, and falls to nothing again (RFC 9411 4.3.4).
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Profile {
    /// In whole units.
    pub level: Level,
    pub ramp: Duration,
    pub duration: Duration,
    /// The longest that the last connections may then take.
    pub closing: Duration,
    pub think: Duration,
}

impl Testbed {
    /// Its first step is the sustain phase, and the ramp of its second is the ramp-down.
    pub fn experiment(&self, traffic: &Traffic, profile: &Profile) -> Result<Experiment> {
        let keys = keys_of(&self.layers)?;
        let mut document = Document {
            eal: keys.eal,
            device: keys.device,
            population: keys.population,
            tcp: keys.tcp,
            source: keys.source,
            ..Document::default()
        };
        if traffic.objects == Objects::Applications {
            document.population = self.populations_of_mix(traffic.suite)?;
        } else {
            for population in &mut document.population.0 {
                set_service(population, traffic.suite, None, &keys.tls)?;
            }
            set(&mut document, &workload(traffic, profile))?;
        }
        if traffic.suite.is_some() {
            document.tls = keys.tls;
        }
        document.seed.default_to(OURS, self.seed);
        (document.tcp.preset).default_to(OURS, freshet_tcp::config::Preset::Rfc9411);
        // A mix may be all UDP.
        document.tcp.preset.get();
        set(&mut document, &steps(profile))?;
        let closing = profile.closing.as_micros();
        set(&mut document, &format!("phases.ramp_down = {closing}us"))?;
        document.resolve(self.options)
    }

    /// The populations of a mix's scenario that are of the application with this index.
    pub fn members<'a>(
        &self,
        scenario: &'a Scenario,
        application: usize,
    ) -> &'a [crate::Population] {
        let each = scenario.populations.len() / self.applications.len();
        &scenario.populations[application * each..][..each]
    }

    /// Each application has a copy of every population.
    fn populations_of_mix(&self, suite: Option<Suite>) -> Result<Several<Population>> {
        let (mut all, count) = (Vec::new(), keys_of(&self.layers)?.population.0.len());
        for (index, application) in self.applications.iter().enumerate() {
            for place in 0..count {
                let mut keys = keys_of(&self.layers)?;
                let mut population = keys.population.0.swap_remove(place);
                let own = keys.application.0.swap_remove(index);
                if all.len() == Scenario::MAX_POPULATIONS {
                    return Err(own.name.error(format!(
                        "the applications times the populations may be at most {}",
                        Scenario::MAX_POPULATIONS
                    )));
                }
                let suite = suite.filter(|_| application.is_encrypted);
                let port = own.port.get().map(|it| it as u16);
                set_service(&mut population, suite, port, &keys.tls)?;
                population.workload = own.workload;
                complete(&mut population.workload, population.to.is_set())?;
                let keeps_ports = population.workload.replay.is_set()
                    || (population.workload.conversation.peek().iter()).any(|it| it.port.is_set());
                if keeps_ports && port.is_none() {
                    let [to, listen] = [&mut population.to, &mut population.listen];
                    to.update(|it| it.port = PortGiven::Default);
                    listen.update(|it| it.port = PortGiven::Default);
                }
                population.name = Default::default();
                let name = format!("{:.56} {}", application.name, all.len() + 1);
                population.name.default_to(OURS, name);
                if population.to.is_set() {
                    population.weight.default_to(OURS, 1);
                    let scale = |it: &mut u64| *it = (*it * application.weight).min(1_000_000);
                    population.weight.update(scale);
                }
                all.push(population);
            }
        }
        Ok(Several(all))
    }
}

fn set(table: &mut impl Field, assignment: &str) -> Result<()> {
    table.assign(&Node::assignment(OURS, assignment)?)
}

/// Gives a population its port and its TLS.
fn set_service(
    population: &mut Population,
    suite: Option<Suite>,
    port: Option<u16>,
    shared: &document::TlsTable,
) -> Result<()> {
    for key in [&mut population.to, &mut population.listen] {
        key.update(|service| {
            let addresses = service.endpoints.addresses.clone();
            *service = Service::without_port(addresses, PortGiven::Yes, suite.is_some());
            if let Some(port) = port {
                let (first, last) = (port, port);
                service.endpoints.ports = Ports { first, last };
            }
        });
    }
    let Some(suite) = suite else {
        population.tls = Default::default();
        return set(population, "tls = false");
    };
    let (cipher, group) = (suite.name(), suite.group().name());
    let keys = format!("tls = {{ ciphers = '{cipher}', groups = '{group}' }}");
    set(population, &keys)?;
    let tls = &mut population.tls.0;
    if population.listen.is_set() && !tls.cert_file.or(&shared.0.cert_file).is_set() {
        tls.key.default_to(OURS, suite.key());
    }
    Ok(())
}

/// Every body is checked, or a block page with status 200 would pass for the object.
fn workload(traffic: &Traffic, profile: &Profile) -> String {
    let sizes = match traffic.objects {
        Objects::Size(size) => vec![size],
        _ => Objects::MIXED.into(),
    };
    let life = match traffic.requests {
        Some(count) => format!("requests = {count}"),
        None => format!("think = '{}us'", profile.think.as_micros()),
    };
    format!(
        "workload = {{ kind = 'http', response_size = {sizes:?}, {life}, close_by = 'client', \
         expect_status = 200, verify = true, headers = ['{USER_AGENT}'] }}"
    )
}

/// An application speaks HTTP as the other tests do, unless it says otherwise.
fn complete(keys: &mut document::Workload, is_client: bool) -> Result<()> {
    if !keys.gives_script() {
        keys.kind.default_to(OURS, WorkloadKind::Http);
    }
    if keys.kind.peek() != Some(WorkloadKind::Http) {
        return Ok(());
    }
    if !keys.gives_http() && keys.filler.peek() != Some(Filler::Random) {
        keys.verify.default_to(OURS, true);
    }
    if !is_client {
        return Ok(());
    }
    if !keys.headers.is_set() {
        set(keys, &format!("headers = ['{USER_AGENT}']"))?;
    }
    match keys.expect_status.is_set() {
        true => Ok(()),
        false => set(keys, "expect_status = 200"),
    }
}

fn steps(profile: &Profile) -> String {
    let step = |duration: Duration, share: f64| {
        let amounts = Variable::ALL.into_iter().filter_map(|kind| {
            let amount = (profile.level.get(kind)? * share) as u64;
            Some(format!(", {} = {amount}", kind.name()))
        });
        let (ramp, duration) = (profile.ramp.as_micros(), duration.as_micros());
        let amounts: String = amounts.collect();
        format!("{{ ramp = '{ramp}us', duration = '{duration}us'{amounts} }}")
    };
    let (held, rest) = (profile.duration, Duration::from_millis(1));
    format!("load.step = [{}, {}]", step(held, 1.0), step(rest, 0.0))
}
