//! Shell completions and man pages, made from the command line's own grammar.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;
use freshet_base::error::{Error, Result};

use super::arguments;

pub fn commands() -> [Command; 2] {
    let shell = Arg::new("shell").value_name("SHELL").required(true);
    let folder = Arg::new("folder").value_name("FOLDER").required(true);
    [
        Command::new("completions")
            .about("Print a shell's completions for freshet")
            .arg((shell.value_parser(value_parser!(Shell))).help("The shell"))
            .after_help("Example:\n  source <(freshet completions bash)"),
        Command::new("man-pages")
            .about("Write a man page for each command")
            .arg((folder.value_parser(value_parser!(PathBuf))).help("Where to write them"))
            .after_help("Example:\n  freshet man-pages ~/.local/share/man/man1"),
    ]
}

pub fn completions(matches: &ArgMatches) -> Result<bool> {
    let shell = *matches.get_one::<Shell>("shell").expect("it is required");
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut listed(), "freshet", &mut script);
    super::print("the completions", &script)
}

pub fn man_pages(matches: &ArgMatches) -> Result<bool> {
    let folder = matches
        .get_one::<PathBuf>("folder")
        .expect("it is required");
    write_man_pages(folder).map(|()| true).map_err(|error| {
        let folder = folder.display();
        Error::Usage(format!(
            "cannot write to {folder}: {error}. Name another folder"
        ))
    })
}

fn write_man_pages(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let mut root = listed().disable_help_subcommand(true);
    root.build();
    for command in root.get_subcommands().chain([&root]) {
        let page = Man::new(command.clone()).source(concat!("freshet ", env!("CARGO_PKG_VERSION")));
        page.manual("User Commands").generate_to(folder)?;
    }
    Ok(())
}

/// The grammar without the flags that are taken only to say why they have no effect.
fn listed() -> Command {
    arguments::command().mut_subcommands(|command| {
        let shown = command.get_arguments().filter(|arg| !arg.is_hide_set());
        let bare = Command::new(command.get_name().to_owned())
            .about(command.get_about().cloned().unwrap_or_default())
            .args(shown.cloned());
        (command.get_after_help().cloned().into_iter()).fold(bare, Command::after_help)
    })
}
