//! What only a daemon can do or tell.

use super::store::{parse, Backend};
use crate::{Atomik, Error, Result};
use nix::errno::Errno;

impl Atomik {
    /// Returns once all earlier writes to the named table, or to every table, are on the daemon's
    /// disk and in NATS, whichever of them it uses, and the table has what NATS held.
    ///
    /// On the other backends it fails with [`Error::NoDaemon`].
    ///
    /// ```no_run
    /// let atomik = atomik::Atomik::connect("/run/atomikd/socket")?;
    /// atomik.open_table("jobs", atomik::Access::ReadWrite)?.accum(0, 1)?;
    /// atomik.sync(Some("jobs"))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn sync(&self, name: Option<&str>) -> Result<()> {
        let Backend::Socket(client) = &self.backend else {
            return Err(Error::NoDaemon);
        };
        match client.sync(name.map(parse).transpose()?) {
            Ok(reason) if reason.is_empty() => Ok(()),
            Ok(reason) => Err(Error::NotSynced(reason)),
            Err(Errno::ENOENT) => Err(Error::NotFound(name.unwrap_or_default().into())),
            Err(errno) => Err(Error::from_errno(errno)),
        }
    }

    /// The name of each table that the daemon is failing to replicate or to keep on disk, and a
    /// sentence that says why. On the other backends there are none.
    ///
    /// ```
    /// assert!(atomik::Atomik::in_process().problems()?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn problems(&self) -> Result<Vec<(String, String)>> {
        let Backend::Socket(client) = &self.backend else {
            return Ok(Vec::new());
        };
        let text = client.problems().map_err(Error::from_errno)?;
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Ok(pairs.map(|(name, why)| (name.into(), why.into())).collect())
    }
}
