//! `rfc9411`: runs that RFC's tests on a test bed, and writes one report.

mod folder;
mod reference;

use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use freshet_base::error::{Error, Result};
use freshet_monitor::sampling::{Observer, Step};
use freshet_report::console::Console;
use freshet_report::figures::{counted, long_time};
use freshet_report::files::Files;
use freshet_report::origin::Origin;
use freshet_report::output::share_out;
use freshet_report::rfc9411::{Campaign, Circumstances, Plan, Test};
use freshet_report::{Report, Saved};
use freshet_scenario::{Experiment, args};

use self::folder::{Folder, Run};
use super::runner::Runner;
use super::{report, signals};

const AFTER_HELP: &str = "\
Each trial is saved as it ends. The same command resumes an interrupted run.

Exit status: 0 every case met the criteria and its target; 1 one did not, or the run is
unfinished; 2 bad flags or test bed; 3 the device or the machine is not usable.

Example:
  freshet rfc9411 testbed.toml --quick --html report.html";

pub fn command() -> Command {
    let switch = |name, help| {
        Arg::new(name)
            .long(name)
            .action(ArgAction::SetTrue)
            .help(help)
    };
    let tests = (Arg::new("tests").long("tests").value_name("LIST"))
        .value_delimiter(',')
        .action(ArgAction::Append)
        .value_parser(Test::parse)
        .help("Run only these, as in 7.2,7.6, and the cases that they depend on");
    let trials = (Arg::new("trials").long("trials").value_name("FOLDER"))
        .value_parser(value_parser!(PathBuf))
        .help("Where to save the trials [default: the file's name, with .trials for .toml]");
    let reference = "Run only the reference test, through the ports, with the device bypassed";
    let others = ["tests", "restart", "sim", "dry-run", "json", "html", "csv"];
    args::from_testbed("rfc9411")
        .about("Run RFC 9411's tests on a firewall or NAT, and write one report")
        .args([
            tests,
            switch(
                "quick",
                "Take minutes instead of hours. The report then does not conform to the RFC",
            ),
            switch(
                "dry-run",
                "Check the test bed, list the cases and say how long they take",
            )
            .conflicts_with_all(["json", "html", "csv"]),
            trials,
            switch(
                "restart",
                "Start again instead of resuming an unfinished run",
            ),
            switch("reference", reference).conflicts_with_all(others),
        ])
        .args(report::files())
        .after_help(AFTER_HELP)
}

/// Returns whether every case passed.
pub fn rfc9411(matches: &ArgMatches) -> Result<bool> {
    let tests = match matches.get_many::<Test>("tests") {
        Some(tests) => Vec::from_iter(tests.copied()),
        None => Test::all().collect(),
    };
    let plan = Plan::new(args::testbed(matches)?, &tests, matches.get_flag("quick"))?;
    let file = matches
        .get_one::<PathBuf>("testbed")
        .expect("it is required");
    let files = Files::open(|id| matches.get_one(id), &[file])?;
    let console = share_out(files.outputs())?;
    if matches.get_flag("dry-run") {
        plan.cases.iter().for_each(|it| console.line(it.heading()));
        console.line(format!("\n{}", plan.length(plan.cases.iter())));
        return Ok(true);
    }

    let interrupt = signals::count()?;
    let folder = Folder::open(matches.get_one("trials"), file)?;
    if matches.get_flag("reference") {
        return reference::through_ports(&plan, &folder, console, interrupt);
    }
    let (mut run, saved) = folder.run(&plan.settings(), matches.get_flag("restart"))?;
    let asked = run.ask(tests.iter().copied())?;
    let place = run.path().display().to_string();
    console.line(match saved.len() {
        0 => format!("The trials are saved in {place}."),
        count => format!(
            "Going on from the {} in {place}. --restart begins again.",
            counted(count as u64, "trial")
        ),
    });
    let mut campaign = Campaign::new(plan, saved);
    console.line(campaign.length());
    let reference = reference::of(&campaign.plan, &folder, console)?;

    let mut bed = Bed::open(&campaign.plan, interrupt)?;
    let ended = run_trials(&mut campaign, &mut bed, &mut run, console);
    let report = campaign.report(Circumstances {
        interrupted: bed.is_interrupted(),
        error: ended.as_ref().err().map(Error::to_string),
        equipment: Origin::new(&campaign.plan.sample, bed.date(), freshet_dpdk::VERSION),
        devices: run.devices.clone(),
        reference,
    });
    let (is_finished, report) = (report.is_finished(), Saved::Rfc9411(report.into()));
    let written = [run.write(&report), files.write(&report)];
    console.line(format!("\n{}", report.summary()));
    let written = written.into_iter().collect::<Result<()>>();
    match is_finished && written.is_ok() {
        true if asked.iter().all(|it| tests.contains(it)) => run.finish()?,
        true => console.line(format!(
            "\nThis run was begun with more tests, and goes on with --tests {}.",
            Vec::from_iter(asked.iter().map(|it| it.section())).join(",")
        )),
        false => console.line("\nThe same command goes on from here."),
    }
    console.line(format!(
        "\nThe report is in {place}, as report.html and report.json."
    ));
    ended.and(written).map(|()| report.passed())
}

fn run_trials(
    campaign: &mut Campaign,
    bed: &mut Bed,
    run: &mut Run,
    console: Console,
) -> Result<()> {
    let mut heading = String::new();
    while let Some(due) = campaign.next() {
        if heading != due.heading() {
            heading = due.heading();
            console.line(format!("\n{heading}"));
        }
        if due.pause() > campaign.plan.timing.settle * 4 + Duration::from_secs(5) && bed.is_live {
            let pause = long_time(due.pause().as_secs_f64());
            console.line(format!("  waiting {pause} for the device to recover"));
        }
        let Some((result, absence)) = bed.run(&campaign.experiment(&due)?, due.pause())? else {
            break;
        };
        let trial = campaign.record(&due, &result, absence);
        run.save(trial, &result)?;
        console.line(trial.line());
    }
    Ok(())
}

/// The open devices.
struct Bed<'a> {
    runner: Runner,
    is_live: bool,
    init: Duration,
    interrupt: &'a AtomicUsize,
}

/// Shows only a wait for a link.
#[derive(Default)]
struct Notices(Option<Step>);

impl Observer for Notices {
    fn step(&mut self, step: Step) {
        self.0 = Some(step);
    }

    fn notice(&mut self, line: &str) {
        if self.0 == Some(Step::Links) {
            Console::Stderr.line(line);
        }
    }
}

impl<'a> Bed<'a> {
    fn open(plan: &Plan, interrupt: &'a AtomicUsize) -> Result<Self> {
        let is_live = !plan.testbed.is_simulated();
        Ok(Self {
            runner: Runner::open(&plan.sample.scenario, !is_live, &mut Notices::default())?,
            is_live,
            init: plan.timing.init,
            interrupt,
        })
    }

    fn is_interrupted(&self) -> bool {
        self.interrupt.load(Relaxed) > 0
    }

    fn date(&self) -> Option<SystemTime> {
        self.is_live.then(SystemTime::now)
    }

    /// After a `pause`. Returns the result and the longest that a worker was kept from running, unless
    /// it was interrupted.
    fn run(
        &mut self,
        experiment: &Experiment,
        pause: Duration,
    ) -> Result<Option<(Report, Duration)>> {
        if self.is_live {
            signals::sleep(pause, self.interrupt);
        }
        if self.is_interrupted() {
            return Ok(None);
        }
        let mut scenario = experiment.scenario.clone();
        let init = self.date().filter(|_| !self.init.is_zero());
        scenario.start_at = init.map(|now| now + self.init);
        let mut outcome =
            (self.runner).run(&scenario, self.interrupt, None, &mut Notices::default())?;
        if let Some(fault) = outcome.fault.take() {
            return Err(fault);
        }
        let result = Report::new(experiment, &outcome, self.date(), freshet_dpdk::VERSION);
        Ok((!outcome.interrupted).then_some((result, outcome.absence)))
    }
}
