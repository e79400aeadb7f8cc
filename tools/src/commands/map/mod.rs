//! `tapefs map`: a picture of the tape.

mod svg;
mod terminal;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

use super::selection_args::{OrderArg, SelectionArgs};
use crate::archive::map::Survey;
use crate::archive::selection::Selection;
use crate::cartridge::CartridgeArgs;
use crate::host::private;
use crate::output::Output;
use crate::output::problems::Problems;

#[derive(clap::Args)]
#[command(mut_arg("paths", |paths| paths.help("Draw the path of a restore of these files, folders or quoted globs")))]
pub struct Map {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    selection: SelectionArgs,
    /// The order of that restore
    #[arg(long, default_value = "best", ignore_case = true)]
    order: OrderArg,
    /// Read the whole tape, to find damage
    #[arg(long)]
    verify: bool,
    /// Draw it in this file too
    #[arg(long, value_name = "FILE.svg", visible_alias = "plot")]
    svg: Option<PathBuf>,
}

impl Map {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let requests =
            if self.selection.is_empty() { Vec::new() } else { self.selection.requests()? };
        let (mut volume, info) = self.cartridge.volume()?;
        let media = info
            .specification
            .context("the drive does not say what the cartridge is, so it cannot be drawn")?
            .media;
        let loaded = self.cartridge.load(&mut volume, self.selection.at)?;
        let problems = Problems::of(&loaded);
        let tree = loaded.tree;
        let selection = Selection::new(&tree, &requests)?;
        selection.note_missing(&tree);
        // The route starts where a restore would, before any reading moves the head.
        let route = volume.route(&tree, selection.files.iter().copied(), self.order.into())?;
        let head = volume.tape().head_place()?.unwrap_or_default();

        let title =
            format!("{}: {media}, generation {}", self.cartridge.path.display(), tree.generation());
        let mut survey = Survey::new(title, media, &mut volume, &tree, self.verify)?;
        let names: HashMap<_, _> =
            selection.paths.iter().map(|(path, number)| (*number, &path[..])).collect();
        survey.add_route(&mut volume, head, &route, |number| names[&number])?;
        if let Some(path) = &self.svg {
            private::write(path, svg::draw(&survey))
                .with_context(|| format!("--svg: cannot write {}", path.display()))?;
        }
        let mut report = serde_json::to_value(&survey)?;
        report["problems"] = serde_json::to_value(&problems)?;
        output.report(&report, |output| terminal::print(&survey, output))?;
        Ok(problems.status(selection.missing.is_empty() && survey.damaged.is_empty()))
    }
}
