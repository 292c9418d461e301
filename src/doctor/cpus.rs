//! Whether workers can have CPUs to themselves, at full speed.

use std::collections::BTreeSet;

use super::{Finding, Host, boot_with};

const TOPIC: &str = "cores";
const CPUS: &str = "/sys/devices/system/cpu";

pub fn findings(host: &Host) -> Vec<Finding> {
    [isolation(host)]
        .into_iter()
        .chain(governor(host))
        .collect()
}

fn isolation(host: &Host) -> Finding {
    let [online, isolated] = ["online", "isolated"].map(|it| host.text(&format!("{CPUS}/{it}")));
    if !isolated.is_empty() {
        let text = format!("of CPUs {online}, {isolated} are isolated: name those in --cores");
        return Finding::new(TOPIC, text);
    }
    let Some(spare) = upper_half(&online) else {
        return Finding::new(TOPIC, "there is no CPU to spare for isolating");
    };
    let text = format!("none of CPUs {online} is isolated, so other work can stall a worker");
    let arguments = format!("isolcpus={spare} nohz_full={spare} rcu_nocbs={spare}");
    Finding::new(TOPIC, text).cured_by(boot_with(&arguments, "cores"))
}

/// Of the last range in a list such as `0-3,8-15`.
fn upper_half(list: &str) -> Option<String> {
    let (first, last) = list.rsplit(',').next()?.split_once('-')?;
    let (first, last): (u32, u32) = (first.parse().ok()?, last.parse().ok()?);
    Some(match first.midpoint(last) + 1 {
        middle if middle >= last => last.to_string(),
        middle => format!("{middle}-{last}"),
    })
}

fn governor(host: &Host) -> Option<Finding> {
    let policies = host.names(&format!("{CPUS}/cpufreq")).into_iter();
    let governors = policies.map(|it| host.text(&format!("{CPUS}/cpufreq/{it}/scaling_governor")));
    let governors: BTreeSet<String> = governors.collect();
    let slow = (governors.iter()).find(|it| !matches!(it.as_str(), "" | "performance"))?;
    let text = format!("the frequency governor is {slow}, so a worker's speed may vary");
    let cure = format!("echo performance | sudo tee {CPUS}/cpufreq/policy*/scaling_governor");
    Some(Finding::new(TOPIC, text).cured_by(cure))
}
