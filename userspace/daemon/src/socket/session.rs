//! Carrying out one client's commands.

use super::{
    command::{Command, Operation, Wait},
    reply::Replies,
    tables::Tables,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use atomik::{Batch, Error, Table};
use std::{rc::Rc, sync::Arc};

/// What the connection is to do after a command.
pub enum Next {
    Continue,
    /// That took a while: let other clients run.
    Yield,
    /// Wait, and reply with the state.
    Wait(Arc<Table>, Wait),
    Close,
}

/// What has come since MULTI.
#[derive(Default)]
struct Queue {
    table: String,
    operations: Vec<Operation>,
    spoiled: bool,
}

impl Queue {
    fn push(&mut self, name: &str, operation: Operation) -> Result<()> {
        if self.operations.is_empty() {
            self.table = name.into();
        }
        ensure!(
            self.table == name,
            "a batch is on one table, here {:?}: use a batch for each",
            self.table
        );
        if self.operations.len() == Batch::MAX_OPS {
            bail!(Error::TooManyOps(Batch::MAX_OPS + 1));
        }
        self.operations.push(operation);
        Ok(())
    }

    /// Which operation `error` is about, from 0.
    fn culprit(&self, error: &Error) -> Option<usize> {
        match *error {
            Error::Unexpected { index, .. } => Some(index),
            Error::OutOfRange { addr, .. } => {
                let mut operations = self.operations.iter();
                operations.position(|operation| u64::from(operation.addr) == addr)
            }
            _ => None,
        }
    }
}

pub struct Session {
    tables: Rc<Tables>,
    /// The last table used. Requests that had all arrived when it was looked up may share it.
    current: Option<(String, Arc<Table>)>,
    queue: Option<Queue>,
    version: u64,
}

/// Replies with `error`, under the code by which a client tells its kind.
pub fn refuse(replies: &mut Replies, error: &anyhow::Error) {
    let code = match error.downcast_ref() {
        Some(Error::TimedOut) => "TIMEOUT",
        Some(Error::Unexpected { .. }) => "UNEXPECTED",
        Some(Error::Denied(_) | Error::NotOwner(_) | Error::CannotAssign) => {
            let whose = "the socket's clients have the permissions of the daemon's user";
            return replies.error("NOPERM", format_args!("{error:#} ({whose})"));
        }
        _ => "ERR",
    };
    replies.error(code, error);
}

impl Session {
    pub fn new(tables: Rc<Tables>) -> Self {
        Self {
            tables,
            current: None,
            queue: None,
            version: 2,
        }
    }

    /// To be called before any sleep, in which the name might pass to another table.
    pub fn let_go(&mut self) {
        self.current = None;
    }

    fn table(&mut self, name: &str) -> Result<&Table, Error> {
        self.current.take_if(|(current, _)| current != name);
        match &mut self.current {
            Some((_, table)) => Ok(table),
            none => Ok(&none.insert((name.into(), self.tables.get(name)?)).1),
        }
    }

    pub fn handle(&mut self, words: &[&[u8]], replies: &mut Replies) -> Next {
        let Some((verb, arguments)) = words.split_first() else {
            return Next::Continue;
        };
        let next = Command::parse(verb, arguments).and_then(|command| self.run(command, replies));
        next.unwrap_or_else(|error| {
            if let Some(queue) = &mut self.queue {
                queue.spoiled = true;
            }
            refuse(replies, &error);
            Next::Continue
        })
    }

    fn run(&mut self, command: Command<'_>, replies: &mut Replies) -> Result<Next> {
        match (command, &mut self.queue) {
            (Command::Operate(name, operation), None) => {
                let outcome = operation.apply(self.table(&name)?);
                replies.outcome(outcome.map_err(|error| denied(error, &name))?);
            }
            (Command::Operate(name, operation), Some(queue)) => {
                queue.push(&name, operation)?;
                replies.status("QUEUED");
            }
            (Command::Exec, queue) => {
                let queue = queue.take().context("EXEC without MULTI")?;
                self.exec(&queue, replies)?;
            }
            (Command::Discard, queue) => {
                queue.take().context("DISCARD without MULTI")?;
                replies.status("OK");
            }
            (Command::Quit, _) => {
                replies.status("OK");
                return Ok(Next::Close);
            }
            (_, Some(_)) => {
                bail!("a batch takes only LOAD, ACCUM, READ, SWAP, ACCUMULATOR and EXPECT")
            }
            (Command::Multi, queue) => {
                *queue = Some(Queue::default());
                replies.status("OK");
            }
            (Command::Wait(name, wait), _) => return Ok(Next::Wait(self.tables.get(&name)?, wait)),
            (Command::Create(name, contexts, new), _) => {
                self.tables.store.create(&name, contexts, &new)?;
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::Remove(name), _) => {
                self.tables.store.remove(&name)?;
                self.tables.close_all();
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::List, _) => {
                self.tables.list(replies)?;
                return Ok(Next::Yield);
            }
            (Command::Ping, _) => replies.status("PONG"),
            (Command::Echo(message), _) => replies.text(message),
            (Command::Hello(version), _) => self.hello(version, replies),
            (Command::Info, _) => replies.text(concat!(
                "# Server\r\natomik_version:",
                env!("CARGO_PKG_VERSION"),
                "\r\nloading:0\r\n"
            )),
            (Command::Ignored, _) => replies.status("OK"),
        }
        Ok(Next::Continue)
    }

    fn exec(&mut self, queue: &Queue, replies: &mut Replies) -> Result<()> {
        if queue.spoiled {
            let message = "nothing was applied, because of an earlier error in the batch";
            replies.error("EXECABORT", message);
            return Ok(());
        }
        let mut batch = Batch::new();
        for operation in &queue.operations {
            operation.add_to(&mut batch);
        }
        let values = match batch.is_empty() {
            true => Ok(Vec::new()),
            false => self.table(&queue.table)?.apply(&batch),
        };
        let values = values.map_err(|error| match queue.culprit(&error) {
            Some(index) => anyhow!(error).context(format!("operation {}", index + 1)),
            None => anyhow!(denied(error, &queue.table)),
        });
        let mut values = values?.into_iter();
        replies.array(batch.len());
        for operation in &queue.operations {
            replies.outcome(operation.has_result().then(|| values.next()).flatten());
        }
        Ok(())
    }

    fn hello(&mut self, version: Option<u64>, replies: &mut Replies) {
        match version.unwrap_or(self.version) {
            2 => replies.array(6),
            3 => replies.map(3),
            _ => return replies.error("NOPROTO", "unsupported protocol version: use 2 or 3"),
        }
        self.version = version.unwrap_or(self.version);
        let version = env!("CARGO_PKG_VERSION");
        for word in ["server", "atomikd", "version", version, "proto"] {
            replies.text(word);
        }
        replies.integer(self.version as u32);
    }
}

/// A table is open read-only here only if its mode allows no more.
fn denied(error: Error, name: &str) -> Error {
    match error {
        Error::ReadOnly => Error::Denied(name.into()),
        error => error,
    }
}
