//! compare.

use super::{baseline::Baseline, digest::Size, print::print};
use crate::{
    commands::contexts,
    output::{self, Output},
    Status,
};
use anyhow::{ensure, Context, Result};
use atomik::{Access, Digest};
use atomik_rows::{Comparison, Overflow, Request, Side};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The earlier side: a file of rows, a digest, or - for either on standard input; a folder or
    /// pattern of files; table:NAME; postgresql://USER@HOST/DATABASE; or redis://HOST/DATABASE
    old: PathBuf,
    /// The later side
    new: PathBuf,
    /// Add the columns that differ, with their values where the data is at hand
    #[arg(long)]
    show: bool,
    /// OLD is a digest of the last run: create it, or replace it once the changes are listed
    #[arg(long)]
    update: bool,
    #[command(flatten)]
    size: Size,
    #[command(flatten)]
    reading: atomik_rows::Options,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        if self.update {
            return self.update(out);
        }
        ensure!(
            !self.size.is_given(),
            "--capacity and --key-bytes are for the digest that --update writes. Data is compared \
             in full, and a digest keeps the size that it has: leave them out"
        );
        let request = Request {
            show: self.show,
            baseline: None,
        };
        let mut comparison = self
            .reading
            .compare(side(&self.old)?, side(&self.new)?, request)?;
        self.report(&mut comparison, out)
    }

    fn report(&self, comparison: &mut Comparison, out: &mut Output) -> Result<Status> {
        let equal = comparison.is_equal();
        print(comparison, self.show, out)?;
        if let Some(overflow) = comparison.overflow {
            output::note(self.over_capacity(overflow));
        }
        comparison.notes.iter().for_each(output::note);
        if equal && !out.json {
            let what = if comparison.of_digests {
                "digests"
            } else {
                "rows"
            };
            output::note(format_args!("the {what} are equal"));
        }
        Ok(if equal {
            Status::Done
        } else {
            Status::Different
        })
    }

    /// The baseline moves only when all its changes have been written out.
    fn update(&self, out: &mut Output) -> Result<Status> {
        let (baseline, new) = (Baseline::open(&self.old)?, side(&self.new)?);
        let Some(old) = baseline.digest.clone() else {
            baseline.replace(
                &self
                    .reading
                    .baseline(new, self.size.empty(&Digest::default())?)?,
            )?;
            output::note(format_args!(
                "this is the first run: later ones will compare with {:?}",
                self.old
            ));
            return print(&mut Comparison::default(), false, out).map(|()| Status::Done);
        };
        let request = Request {
            show: self.show,
            baseline: Some(self.size.empty(&old)?),
        };
        let old = Side::Digest(format!("{:?}", self.old), old);
        let mut comparison = self.reading.compare(old, new, request)?;
        let status = self.report(&mut comparison, out)?;
        ensure!(
            !out.is_closed(),
            "standard output was closed before all changes were listed, so {:?} stays as it was",
            self.old
        );
        if let Some(digest) = comparison
            .baseline
            .filter(|_| comparison.overflow.is_none())
        {
            baseline.replace(&digest)?;
        }
        Ok(status)
    }

    fn over_capacity(
        &self,
        Overflow {
            capacity,
            needed,
            digests,
        }: Overflow,
    ) -> String {
        let larger = needed.unwrap_or(16 * capacity).min(Digest::MAX_CAPACITY);
        let more = if needed.is_some() { "" } else { " or more" };
        let cure = if self.update {
            format!(
                "{:?} stays as it was, and no rerun can list them. Treat every row as changed; then \
                 remove that file and start anew, with --capacity {larger}{more} (CAPACITY, for a \
                 recipe) to list as many next time",
                self.old
            )
        } else if larger > capacity {
            let which = if digests == [true; 2] {
                "both"
            } else {
                "the digest"
            };
            format!(
                "Make {which} again with `atomik digest --capacity {larger}`{more}, or compare the \
                 data itself, which has no limit"
            )
        } else {
            "No digest is larger: compare the data itself, which has no limit".into()
        };
        format!(
            "the digests differ in more rows than their capacity ({capacity} changed, or twice as \
             many added and removed), so none is listed. {cure}"
        )
    }
}

fn side(source: &Path) -> Result<Side> {
    let Some(table) = source.to_str().and_then(|text| text.strip_prefix("table:")) else {
        return Ok(Side::Source(source.into()));
    };
    let name = format!("table {table:?}");
    let digest = contexts::open(table, Access::ReadOnly)?.digest();
    Ok(Side::Digest(name.clone(), digest.context(name)?))
}
