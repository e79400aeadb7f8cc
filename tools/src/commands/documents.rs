//! `tapefs completions` and `tapefs man`, both made from the definitions of the arguments.

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::Arguments;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell to complete in
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "tapefs", &mut script);
        Ok(output.text(String::from_utf8(script)?)?)
    }
}

/// One page, with a section for each command.
pub fn man(output: &mut Output) -> Result<()> {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let top = Man::new(command.clone());
    let mut page = Vec::new();
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_description_section(&mut page)?;
    top.render_options_section(&mut page)?;
    output.text(String::from_utf8(page)?)?;
    command.get_subcommands().try_for_each(|command| section(output, command))
}

fn section(output: &mut Output, command: &Command) -> Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| section(output, command));
    }
    let man = Man::new(command.clone());
    let mut text = Vec::new();
    man.render_synopsis_section(&mut text)?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    output.line(format_args!(
        ".SH \"{}\"",
        command.get_bin_name().unwrap_or_default().to_uppercase()
    ))?;
    for line in String::from_utf8(text)?.lines() {
        match line.strip_prefix(".SH ") {
            Some("SYNOPSIS" | "DESCRIPTION" | "OPTIONS") => output.line(".PP")?,
            Some(heading) => output.line(format_args!(".SS {heading}"))?,
            None => output.line(line)?,
        }
    }
    Ok(())
}
