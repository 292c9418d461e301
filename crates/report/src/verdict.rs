//! What was asked, what became of it and what held it back, in words.

use freshet_base::stats::Limit;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::blame::{Blame, Evidence};
use super::load::Assessment;
use super::steps::Step;
use super::{datagrams, tls, work};
use crate::figures::{self, counted};

/// A CPU that had work for this share of the time had none to spare.
pub const SATURATED: f64 = 0.9;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    /// Whether all the load that was asked for was completed. Null if none was asked.
    pub reached: Option<bool>,
    /// What held the load back. In a closed loop that reached it, what set the pace. Or else what
    /// lost datagrams. Null where the evidence does not say.
    pub limit: Option<Cause>,
    /// The same in words, which may change from one version to the next.
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// freshet's own work filled a CPU.
    Generator,
    /// The NIC's link, its rings or a buffer pool were full.
    Device,
    /// As many were open as `--connections` or the flow table allows, or none was free for a request.
    ConnectionCap,
    /// Every tuple was in use.
    Tuples,
    /// The peer, or the path to it.
    Peer,
    /// freshet's own `--impair`.
    Impairment,
    /// One that only a later version knows.
    #[serde(other)]
    Other,
}

impl From<Limit> for Cause {
    fn from(limit: Limit) -> Self {
        match limit {
            Limit::Generator => Self::Generator,
            Limit::Device => Self::Device,
            Limit::ConnectionCap => Self::ConnectionCap,
            Limit::Tuples => Self::Tuples,
        }
    }
}

/// Whether the load was reached, that in words, and any limit.
fn finding(evidence: &Evidence, load: &[Assessment]) -> (Option<bool>, String, Option<Blame>) {
    let short = || load.iter().filter(|it| !it.attainment.reached);
    if let Some(first) = short().next() {
        let complaints: Vec<&str> = short().map(|it| it.complaint.as_str()).collect();
        (
            Some(false),
            complaints.join(" "),
            evidence.for_shortfall(first),
        )
    } else if load.is_empty() {
        let what = "A server has no target load: it answers whatever arrives.";
        let blame = evidence.for_loss().or_else(|| evidence.own_limit());
        (None, what.into(), blame)
    } else {
        let amount = |it: &Assessment| figures::load(it.variable, it.attainment.asked);
        let amounts: Vec<String> = load.iter().map(amount).collect();
        let what = format!("The load was reached: {}, as asked.", amounts.join(" and "));
        let blame = evidence.for_loss().or_else(|| evidence.for_pace());
        (Some(true), what, blame)
    }
}

impl Verdict {
    /// `steps` have been judged.
    pub(super) fn new(evidence: &Evidence, load: &[Assessment], steps: &[Step]) -> Self {
        let (mut reached, mut what, mut blame) = finding(evidence, load);
        let mut limit = blame.as_ref().and_then(|it| it.cause);
        let short = || steps.iter().filter(|it| it.verdict.reached == Some(false));
        if let Some(first) = short().next() {
            let (count, all) = (short().count(), counted(steps.len() as u64, "step"));
            let (number, text) = (first.step, &first.verdict.text);
            what = format!("{count} of {all} fell short, and the first was step {number}. {text}");
            (reached, limit, blame) = (Some(false), first.verdict.limit, None);
        } else if reached == Some(true) && evidence.side.sustain.asked.is_some() {
            what = match steps {
                [] => "The load was reached, through all its changes.".into(),
                _ => "The load was reached in every step.".into(),
            };
        }
        let mut sentences = vec![what];
        sentences.extend(work::outcome(evidence.side));
        sentences.extend(datagrams::outcome(evidence.side, evidence.server));
        sentences.extend(tls::outcome(evidence.side, evidence.server));
        sentences.extend(blame.map(|it| it.text));
        Self {
            reached,
            limit,
            text: sentences.join(" "),
        }
    }

    pub(super) fn of_step(evidence: &Evidence, load: &[Assessment]) -> Self {
        let (reached, what, blame) = finding(evidence, load);
        let limit = blame.as_ref().and_then(|it| it.cause);
        let sentences = [what].into_iter().chain(work::troubles(evidence.side));
        Self {
            reached,
            limit,
            text: Vec::from_iter(sentences.chain(blame.map(|it| it.text))).join(" "),
        }
    }
}
