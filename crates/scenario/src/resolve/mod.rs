//! Checks a document's keys against each other, fills in the defaults, and makes the experiment.

mod devices;
mod files;
mod http;
mod http_list;
mod load;
mod nic;
mod populations;
pub(crate) mod replay;
mod script;
mod shard;
mod steps;
mod table;
mod tcp;
mod thresholds;
mod tls;
mod tunnel;
mod udp;
mod workload;

use std::fmt::Display;
use std::rc::Rc;

use freshet_base::error::{Error, Result};

use super::section::Field;
use super::syntax::Source;
use super::{Document, Experiment, Scenario};

/// What only the command line can say.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub allow_public: bool,
    /// The modelled link takes the place of the devices, and of all that is between them.
    pub simulate: bool,
}

impl Document {
    pub fn resolve(&self, options: Options) -> Result<Experiment> {
        self.format.get();
        let mut files = files::Files::default();
        let mut populations = populations::resolve(self, &mut files, options)?;
        let mut notes = tls::resolve(self, &mut populations, &mut files)?;
        files.load_streams(self, &mut populations)?;
        http::require_checkable(self, &populations)?;

        if options.simulate {
            notes.extend(tunnel::fit_to_simulator(self, &mut populations));
        }
        let devices = devices::resolve(self, &mut populations, options)?;
        let search = load::search(self, &populations)?;
        let (load, phases, steps) = load::resolve(self, &populations, search.as_ref())?;
        let eal = (self.eal).get_if(!options.simulate, "the simulator does not start DPDK");
        let gather =
            (self.gather).get_or_note(options.simulate, "a real device makes its own bursts");
        let mut scenario = Scenario {
            seed: self.seed.get().unwrap_or_else(random_seed),
            devices,
            populations,
            load,
            phases,
            steps,
            eal: eal.unwrap_or_default(),
            shard: self.shard.get(),
            start_at: (self.start_at).get_if(!options.simulate, "virtual time has no date"),
            gather: gather.unwrap_or_default(),
            inputs: files.into_inputs(self),
        };
        nic::find_hosts(&mut scenario);

        let thresholds = thresholds::resolve(self, &scenario)?;
        notes.extend(scenario.input_notes());
        notes.extend(tunnel::unused_ids(&scenario));
        self.require_used(&mut notes)?;
        load::require_an_end(self, &scenario)?;
        let mut experiment = Experiment {
            scenario,
            thresholds,
            search,
            notes,
        };
        if let Some(shard) = experiment.scenario.shard {
            shard::narrow(self, &mut experiment, shard)?;
        }
        Ok(experiment)
    }
}

/// Small enough to type again, and to survive a JSON reader that holds numbers as doubles.
pub fn random_seed() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(0) >> 16
}

/// An error that points at a table.
pub fn error_at(table: &Option<Rc<Source>>, problem: impl Display) -> Error {
    match table {
        Some(source) => source.error(problem),
        None => Error::Usage(problem.to_string()),
    }
}

/// `role`, with a number after it if there are several of that role.
fn default_name(roles: &[super::Role], index: usize) -> String {
    let role = roles[index];
    let count = |roles: &[super::Role]| roles.iter().filter(|&&other| other == role).count();
    match count(roles) {
        1 => role.name().into(),
        _ => format!("{}-{}", role.name(), count(&roles[..=index])),
    }
}

#[cfg(test)]
mod tests;
