//! `tapefs history`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::cartridge::CartridgeArgs;
use crate::output::problems::Problems;
use crate::output::{Output, time};

#[derive(clap::Args)]
pub struct History {
    #[command(flatten)]
    cartridge: CartridgeArgs,
}

impl History {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let (mut volume, loaded) = self.cartridge.read(None)?;
        let history = volume.history(&loaded.tree)?;
        let problems = Problems::of(&loaded);
        let rows = history.iter().map(|(generation, landmark)| {
            let mut row = json!({
                "generation": generation,
                "time": time::exact(landmark.time),
                "reason": landmark.reason,
                "lost": landmark.lost,
            });
            if !problems.is_empty() && *generation == loaded.tree.generation() {
                row["problems"] = json!(problems);
            }
            row
        });
        output.report(&rows.collect::<Vec<_>>(), |output| {
            history.iter().try_for_each(|(generation, landmark)| {
                let time = time::local(landmark.time);
                let reason = format!("{:?}", landmark.reason).to_lowercase();
                output.line(format_args!(
                    "{generation:6}  {time}  {}",
                    if landmark.lost { "(damaged)" } else { &reason }
                ))
            })
        })?;
        Ok(problems.status(true))
    }
}
