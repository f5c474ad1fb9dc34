//! Carrying out one client's commands.

use super::{
    command::{is, Command, Tag, Wait},
    native,
    queue::Queue,
    reply::Replies,
    tables::{Open, Tables},
    Client,
};
use crate::{
    budget::Resource,
    ids::{Id, Refusal},
};
use anyhow::{bail, ensure, Context, Result};
use atomik::{
    server::{self, Creation, Held, QUOTA_CONTEXTS, QUOTA_TABLES},
    Action, Batch, Error, TableInfo,
};
use std::{rc::Rc, sync::Arc};

/// More than an operation's reply, in a buffer that has just doubled.
const REPLY_BYTES: usize = 64;

/// What the connection is to do after a command.
pub enum Next {
    Continue,
    /// That took a while: let other clients run.
    Yield,
    /// Wait, and reply with the state.
    Wait(Arc<Held>, Wait),
    /// Sync that table, or all, and reply.
    Sync(Option<String>),
    /// Wait for that new table to catch up, and reply.
    CatchUp(TableInfo),
    /// Hand the connection over.
    Native(Arc<server::Session>),
    Close,
}

pub struct Session {
    pub client: Client,
    tables: Rc<Tables>,
    /// The last table used. Requests that had all arrived when it was looked up may share it.
    current: Option<Open>,
    queue: Option<Queue>,
    version: u64,
}

impl Session {
    pub fn new(client: Client, tables: Rc<Tables>) -> Self {
        Self {
            client,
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

    /// Replies with `error`, under the code by which a client tells its kind.
    pub fn refuse(&self, replies: &mut Replies, error: &anyhow::Error) {
        let store = &self.client.node.store;
        let code = match error.downcast_ref() {
            Some(Error::TimedOut) => "TIMEOUT",
            Some(Error::Unexpected { .. }) => {
                let resent = "without an ID, a copy that was sent earlier may have been applied";
                return replies.error("UNEXPECTED", format_args!("{error:#} ({resent})"));
            }
            Some(Error::Denied(_) | Error::NotOwner(_) | Error::CannotAssign) if !store.as_peer => {
                let whose = "the socket's clients have the permissions of the daemon's user";
                return replies.error("NOPERM", format_args!("{error:#} ({whose})"));
            }
            Some(Error::Denied(_) | Error::NotOwner(_) | Error::CannotAssign) => "NOPERM",
            Some(Error::Quota) if store.is_in_process() => {
                let whom = if store.as_peer { " for a user" } else { "" };
                let quota =
                    format!("{QUOTA_TABLES} tables{whom}, of {QUOTA_CONTEXTS} contexts in all");
                return replies.error(
                    "ERR",
                    format!("an in-process daemon holds {quota}: remove one"),
                );
            }
            _ => error
                .downcast_ref()
                .map_or("ERR", |refusal: &Refusal| refusal.code),
        };
        replies.error(code, error);
    }

    pub fn handle(&mut self, verb: &[u8], arguments: &[&[u8]], replies: &mut Replies) -> Next {
        let next = Command::parse(verb, arguments).and_then(|command| self.run(command, replies));
        next.unwrap_or_else(|error| {
            if let Some(queue) = &mut self.queue {
                queue.spoiled = true;
            }
            self.refuse(replies, &error);
            Next::Continue
        })
    }

    /// For a request that is refused unread. No part of its batch may be applied without it.
    pub fn pass_over(&mut self, verb: &[u8]) {
        if is(verb, "exec") || is(verb, "discard") {
            self.queue = None;
        } else if is(verb, "multi") || self.queue.is_some() {
            self.queue.insert(Queue::new(&self.client.account)).spoiled = true;
        }
    }

    fn run(&mut self, command: Command<'_>, replies: &mut Replies) -> Result<Next> {
        let Client {
            node,
            rights,
            account,
        } = &self.client;
        let user = rights.uid().filter(|_| node.store.as_peer);
        let id = |(word, seq): Tag<'_>| Id::new(user, word, seq);
        match (command, &mut self.queue) {
            (Command::Operate(name, step, tag), None) => {
                replies.outcome(self.apply(&name, &[step], tag.map(id).as_slice())?.pop());
            }
            (Command::Operate(name, step, tag), Some(queue)) => {
                queue.push(Some((&name, step)), tag.map(id))?;
                replies.status("QUEUED");
            }
            (Command::Id(tag), queue) => {
                let alone = "ID without MULTI: put it after a write's own words, or in a batch";
                queue.as_mut().context(alone)?.push(None, Some(id(tag)))?;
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
                bail!("a batch takes only LOAD, ACCUM, READ, SWAP, ACCUMULATOR, EXPECT and ID")
            }
            (Command::Multi, queue) => {
                *queue = Some(Queue::new(account));
                replies.status("OK");
            }
            (Command::Wait(name, wait), _) => {
                return Ok(Next::Wait(
                    self.tables.get(&self.client, &name)?.table,
                    wait,
                ));
            }
            (Command::Sync(name), _) => return Ok(Next::Sync(name.map(String::from))),
            (Command::Native, _) => {
                let session = native::begin(&self.client)?;
                replies.status("OK");
                return Ok(Next::Native(session));
            }
            (Command::Create(name, new), _) => {
                let new = Creation { name: &name, ..new };
                let info = node
                    .store
                    .create(&node.store.handle()?, rights, new)?
                    .info()?;
                if info.replicated {
                    return Ok(Next::CatchUp(info));
                }
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::Remove(name), _) => {
                node.store.remove_with_unsent(rights, &name)?;
                self.tables.close_all();
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::List, _) => {
                Tables::list(&self.client, replies)?;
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

    /// Applies `steps` at one instant, and returns the results of those that have one.
    fn apply(&mut self, name: &str, steps: &[(u32, Action)], ids: &[Id]) -> Result<Vec<u64>> {
        self.current.take_if(|open| open.info.name != name);
        let Open {
            table,
            info,
            writable,
        } = match &mut self.current {
            Some(open) => open,
            none => none.insert(self.tables.get(&self.client, name)?),
        };
        let writes = steps.iter().any(|step| step.1.writes());
        ensure!(*writable || !writes, Error::Denied(name.into()));
        if let (&[(addr, Action::Accum(delta))], []) = (steps, ids) {
            return Ok(table.accum(addr, delta).map(|()| Vec::new())?);
        }
        let mut batch = Batch::new();
        for &(addr, action) in steps {
            batch.add(addr, action);
        }
        if ids.is_empty() || !writes {
            return Ok(table.apply(&batch)?);
        }
        self.client
            .node
            .store
            .apply_once((table, info), ids, steps, &batch)
    }

    fn exec(&mut self, queue: &Queue, replies: &mut Replies) -> Result<()> {
        if queue.spoiled {
            let message = "nothing was applied, because of an earlier error in the batch";
            replies.error("EXECABORT", message);
            return Ok(());
        }
        ensure!(
            !queue.repeats_an_id(),
            "the batch has one id twice, so nothing was applied: give each once"
        );
        let room = [(Resource::Work, queue.requests.len() / 64 * 64 * REPLY_BYTES)];
        self.client.account.charge(&room).map_err(Error::from)?;
        let values = match queue.steps.is_empty() {
            true => Ok(Vec::new()),
            false => self.apply(&queue.table, &queue.steps, &queue.ids),
        };
        let values =
            values.map_err(
                |error| match error.downcast_ref().and_then(|e| queue.culprit(e)) {
                    Some(index) => error.context(format!("operation {}", index + 1)),
                    None => error,
                },
            );
        let (mut values, mut steps) = (values?.into_iter(), queue.steps.iter());
        replies.array(queue.requests.len());
        for &is_step in &queue.requests {
            let step = is_step.then(|| steps.next()).flatten();
            replies.outcome(
                step.filter(|step| step.1.has_result())
                    .and_then(|_| values.next()),
            );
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
