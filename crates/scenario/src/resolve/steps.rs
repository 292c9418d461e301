//! A load that is given as a sequence of steps.

use freshet_base::error::Result;

use super::error_at;
use crate::document::{Document, LoadStep};
use crate::{Level, Step, Variable};

/// Whether each kind of load matters, and why not.
pub type Kinds = dyn Fn(Variable) -> (bool, &'static str);

/// `load` is what `[load]` gives the first step. Empty if there are no steps.
pub fn resolve(document: &Document, load: &Level, kinds: &Kinds) -> Result<Vec<Step>> {
    let Some(tables) = document.load.step.get() else {
        return Ok(Vec::new());
    };
    let key = &document.load.step.key;
    document.phases.duration.exclude(key)?;
    document.phases.ramp_up.exclude(key)?;
    document.load.total.exclude(key)?;
    if document.search.source.is_some() {
        return Err(key.error("a search chooses its own loads, so it cannot have steps"));
    }
    let mut steps: Vec<Step> = Vec::new();
    for keys in tables {
        let earlier = steps.last().map_or(load, |it| &it.level);
        let level = own_level(keys, kinds).or(earlier);
        let is_new = |&kind: &Variable| level.get(kind).is_some() && earlier.get(kind).is_none();
        if let Some(kind) = Variable::ALL
            .into_iter()
            .find(is_new)
            .filter(|_| !steps.is_empty())
        {
            let problem = format!("the first step has no `{}`: give it there too", kind.name());
            return Err(error_at(&keys.source, problem));
        }
        let missing = || error_at(&keys.source, "a step needs a `duration`");
        steps.push(Step {
            ramp: keys.ramp.get().unwrap_or_default(),
            duration: keys.duration.get().ok_or_else(missing)?,
            level,
        });
    }
    let peak = peak(&steps);
    match Variable::ALL
        .into_iter()
        .find(|&it| peak.get(it) == Some(0.0))
    {
        Some(kind) => Err(key.error(format!("`{}` is zero in every step", kind.name()))),
        None if peak == Level::default() => Err(key.error(
            "no step has a load: give any of `rate`, `connections`, `request_rate` and `bandwidth`",
        )),
        None => Ok(steps),
    }
}

/// Whether the first step leaves `kind` to `[load]`, or there are no steps.
pub fn inherits(document: &Document, kind: Variable) -> bool {
    document
        .load
        .step
        .peek()
        .first()
        .is_none_or(|keys| match kind {
            Variable::Connections => !keys.connections.is_set(),
            Variable::Rate => !keys.rate.is_set(),
            Variable::RequestRate => !keys.request_rate.is_set(),
            Variable::Bandwidth => !keys.bandwidth.is_set(),
        })
}

fn own_level(keys: &LoadStep, kinds: &Kinds) -> Level {
    Level::from_fn(|kind| {
        let (matters, otherwise) = kinds(kind);
        match kind {
            Variable::Connections => keys
                .connections
                .get_if(matters, otherwise)
                .map(|it| it as f64),
            Variable::Rate => keys.rate.get_if(matters, otherwise),
            Variable::RequestRate => keys.request_rate.get_if(matters, otherwise),
            Variable::Bandwidth => keys.bandwidth.get_if(matters, otherwise),
        }
    })
}

/// The most of each kind that any step has.
pub fn peak(steps: &[Step]) -> Level {
    Level::from_fn(|kind| {
        steps
            .iter()
            .filter_map(|it| it.level.get(kind))
            .reduce(f64::max)
    })
}
