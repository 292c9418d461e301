//! One result, as far as it is compared.

use std::collections::BTreeSet;

use indexmap::IndexMap;

use crate::origin::Origin;
use crate::search::Finding;
use crate::{Report, Saved};

#[derive(Default)]
pub struct Subject {
    /// What two must share to be compared.
    pub kind: String,
    pub settings: IndexMap<String, String>,
    pub search: Option<Finding>,
    /// The run, or the best trial of the search.
    pub run: Option<Report>,
    /// Only if it did not pass: why.
    pub failure: Option<String>,
    pub interrupted: bool,
}

impl Subject {
    pub fn of(saved: Saved) -> Self {
        let mut subject = match saved {
            Saved::Run(run) => Self {
                kind: format!("a {}'s run", run.side.role.name()),
                settings: settings_of(run.parts.first().map_or(&run.origin, |it| &it.origin)),
                search: None,
                failure: (!run.passed)
                    .then(|| run.failure().unwrap_or_else(|| run.verdict.text.clone())),
                interrupted: run.interrupted,
                run: Some(*run),
            },
            Saved::Search(search) => Self {
                kind: format!("a search for {}", search.search.vary.name()),
                settings: settings_of(&search.origin),
                run: search.best().map(|trial| trial.result.clone()),
                failure: (!search.passed).then(|| search.conclusion()),
                interrupted: search.interrupted,
                search: Some(search.search),
            },
            Saved::Comparison(_) | Saved::Rfc9411(_) => Self::default(),
        };
        (subject.settings).extend(subject.run.iter().flat_map(facts_of));
        subject
    }

    /// The run, unless it is only a search's trial.
    pub fn own_run(&self) -> Option<&Report> {
        self.run.as_ref().filter(|_| self.search.is_none())
    }

    pub fn is_poisson(&self) -> bool {
        (self.settings.get("load.arrivals")).is_some_and(|it| it == "poisson")
    }
}

fn facts_of(run: &Report) -> Vec<(String, String)> {
    let mut facts = vec![
        ("parts".into(), run.parts.len().max(1).to_string()),
        ("passed".into(), run.passed.to_string()),
    ];
    if let Some(tls) = &run.side.details.tls {
        let terms = tls.counts.negotiated.iter().map(|it| it.terms.to_string());
        let terms = Vec::from_iter(BTreeSet::from_iter(terms));
        facts.push(("tls.verified".into(), tls.verified.to_string()));
        facts.extend((!terms.is_empty()).then(|| ("tls.negotiated".into(), terms.join(", "))));
    }
    facts
}

fn settings_of(origin: &Origin) -> IndexMap<String, String> {
    let mut settings = origin.settings();
    let mut add = |key: &str, value: &str| settings.push((key.into(), value.into()));
    for list in ["device", "population"] {
        for table in origin.scenario[list].as_array().into_iter().flatten() {
            add(
                &format!("{list}.{:.200}", table["name"].as_str().unwrap_or_default()),
                "set",
            );
        }
    }
    add("simulated", &origin.simulated.to_string());
    add("versions.freshet", &origin.versions.freshet);
    add("versions.dpdk", &origin.versions.dpdk);
    if let Some(machine) = &origin.machine {
        add("machine.hostname", &machine.hostname);
        add("machine.kernel", &machine.kernel);
        add("machine.cpu", &machine.cpu);
    }
    settings.into_iter().collect()
}
