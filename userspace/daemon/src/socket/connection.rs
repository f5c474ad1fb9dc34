//! One client's bytes, in and out.

use super::{
    bank::Arrival,
    command::Wait,
    native,
    output::{Output, PIECE},
    reply::Replies,
    request::{Request, Stop},
    session::{Next, Session},
    tables::Tables,
    tcp, Client,
};
use crate::{budget::Resource, node::Node};
use atomik::{
    server::{self, Channels, Cost, Held, Waiting},
    Error,
};
use bytes::{Buf, BytesMut};
use std::{
    io,
    rc::Rc,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncReadExt, Interest},
    net::UnixStream,
    sync::oneshot,
    task, time,
};

/// A client's turn ends after this many bytes of requests, or of replies.
const TURN: usize = PIECE;
/// With no memory left for its replies, a client that takes none for this long gets refusals.
const GRACE: Duration = Duration::from_secs(1);
/// A client that does nothing for this long is dropped, if its replies are in others' way.
const PATIENCE: Duration = Duration::from_secs(10);
const SYNC_STACK: usize = 128 << 10;

/// Its input, a turn's replies, and a piece of its output. TLS has buffers and a pair of sockets.
pub fn cost(tls: bool) -> [(Resource, usize); 3] {
    [
        (Resource::Clients, 1),
        (Resource::Descriptors, if tls { 3 } else { 1 }),
        (Resource::Work, if tls { 12 * TURN } else { 5 * TURN }),
    ]
}

struct Connection {
    stream: UnixStream,
    session: Session,
    input: BytesMut,
    replies: Replies,
    output: Output,
}

/// How a connection failed is its client's business.
pub async fn serve(
    arrival: Arrival,
    tables: Rc<Tables>,
    channels: Arc<Channels>,
) -> io::Result<()> {
    let Arrival {
        stream,
        client,
        mut charge,
        mut remote,
    } = arrival;
    let (stream, tls) = (
        UnixStream::from_std(stream)?,
        remote.as_mut().and_then(|r| r.tls.take()),
    );
    let serve = async |stream| {
        let mut connection = Connection {
            stream,
            output: Output::new(&client.account),
            session: Session::new(client, tables, remote),
            input: BytesMut::new(),
            replies: Replies::default(),
        };
        let upgraded = connection.converse().await?;
        let stream = connection.finish().await?;
        let Some(session) = upgraded else {
            return Ok(());
        };
        charge.force(Resource::Work, 0);
        native::serve(stream, session, &channels).await
    };
    match tls {
        Some(tls) => Box::pin(tcp::unwrap(tls, stream, serve)).await,
        None => serve(stream).await,
    }
}

impl Connection {
    /// Returns a session if the client has asked for the library's protocol.
    async fn converse(&mut self) -> io::Result<Option<Arc<server::Session>>> {
        loop {
            while !self.output.refusing && !self.output.has_room() {
                match time::timeout(GRACE, self.output.send_some(&self.stream)).await {
                    Ok(sent) => sent?,
                    Err(_) => self.output.refusing = true,
                }
            }
            let next = self.answer();
            self.session.let_go();
            self.session.settle(&mut self.replies).await;
            self.post()?;
            match next {
                Next::Continue => match self.receive_in_time().await? {
                    0 => return Ok(None),
                    len if len >= TURN / 2 => task::yield_now().await,
                    _ => {}
                },
                Next::Yield | Next::Again => task::yield_now().await,
                Next::Subscribe(names) => {
                    if let Err(error) = self.session.subscribe(names, &mut self.replies).await {
                        self.session.refuse(&mut self.replies, &error);
                    }
                    self.post()?;
                }
                Next::Wait(table, wait) => self.wait(table, wait).await?,
                Next::Sync(name) => {
                    let sync = move |node: Node| node.sync(name.as_deref()).map(|()| None);
                    self.block(sync, Replies::outcome).await?;
                }
                Next::CatchUp(table) => {
                    let wait = move |node: Node| {
                        node.catch_up(&table, Instant::now())
                            .map_err(Error::NotSynced)
                    };
                    self.block(wait, Replies::created).await?;
                }
                Next::Native(session) => return Ok(Some(session)),
                Next::Close => return Ok(None),
            }
        }
    }

    /// Answers the requests at hand, as far as that takes no sleep.
    fn answer(&mut self) -> Next {
        let (mut rest, mut request) = (&self.input[..], Request::default());
        let mut next = Next::Continue;
        while matches!(next, Next::Continue) {
            match request.read(rest) {
                Ok(_) if self.replies.bytes.len() >= TURN => next = Next::Yield,
                Ok(after) => {
                    match request.words() {
                        [] => {}
                        [verb, ..] if self.output.refusing => {
                            self.session.pass_over(verb);
                            self.output.refuse();
                        }
                        [verb, arguments @ ..] => {
                            next = self.session.handle(verb, arguments, &mut self.replies);
                        }
                    }
                    if !matches!(next, Next::Again) {
                        rest = after;
                    }
                }
                Err(Stop::Incomplete) => break,
                Err(Stop::Refused(reason)) => {
                    if !self.output.refusing {
                        self.replies.error("ERR Protocol error:", reason);
                    }
                    next = Next::Close;
                }
            }
        }
        self.input.advance(self.input.len() - rest.len());
        next
    }

    fn post(&mut self) -> io::Result<()> {
        self.output.push(&self.stream, &self.replies.bytes)?;
        self.replies.bytes.clear();
        if self.replies.bytes.capacity() > 2 * TURN {
            self.replies.bytes = BytesMut::new();
        }
        Ok(())
    }

    async fn receive_in_time(&mut self) -> io::Result<usize> {
        match self.session.deadline() {
            None => self.receive().await,
            Some(deadline) if deadline < time::Instant::now() => Ok(0),
            Some(deadline) => time::timeout_at(deadline, self.receive()).await?,
        }
    }

    /// Sends replies and the messages of subscriptions until more input comes, and returns its
    /// length.
    async fn receive(&mut self) -> io::Result<usize> {
        self.input.reserve(TURN);
        loop {
            let (
                Session {
                    client,
                    subscriptions,
                    ..
                },
                output,
            ) = (&mut self.session, &mut self.output);
            let (reader, writer) = self.stream.split();
            let (mut reader, idle) = (reader.take(TURN as u64), output.is_empty());
            if idle && subscriptions.is_empty() {
                return reader.read_buf(&mut self.input).await;
            }
            let hoards = output.backlog() > 0;
            tokio::select! {
                biased;
                sent = output.send_some(writer.as_ref()), if !idle => sent?,
                name = subscriptions.due(), if idle => {
                    subscriptions.serve(name, &client.account, &mut self.replies);
                    self.post()?;
                }
                len = reader.read_buf(&mut self.input) => return len,
                () = time::sleep(PATIENCE), if hoards => {
                    if client.account.is_short_of_backlog() {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
            }
            task::coop::consume_budget().await;
        }
    }

    /// Sends the last replies.
    async fn finish(mut self) -> io::Result<UnixStream> {
        while !self.output.is_empty() {
            time::timeout(PATIENCE, self.output.send_some(&self.stream)).await??;
        }
        Ok(self.stream)
    }

    /// Sends replies until `outcome` comes, and then replies with that. Fails if the client goes
    /// first. On the Unix socket, closing its writing half is not going; TCP cannot tell the two apart.
    async fn reply_later<T>(
        &mut self,
        outcome: atomik::Result<oneshot::Receiver<atomik::Result<T>>>,
        reply: fn(&mut Replies, T),
    ) -> io::Result<()> {
        let outcome = async { outcome?.await.unwrap_or(Err(Error::Busy)) };
        let hangup = async {
            while !self.output.is_empty() {
                self.output.send_some(&self.stream).await?;
            }
            loop {
                let ready = self
                    .stream
                    .ready(Interest::READABLE | Interest::WRITABLE)
                    .await?;
                if ready.is_write_closed()
                    || (ready.is_read_closed() && self.session.remote.is_some())
                {
                    break;
                }
                time::sleep(Duration::from_millis(250)).await;
            }
            Err(io::ErrorKind::BrokenPipe.into())
        };
        let outcome = tokio::select! {
            outcome = outcome => outcome,
            gone = hangup => return gone,
        };
        match outcome {
            Ok(value) => reply(&mut self.replies, value),
            Err(error) => self.session.refuse(&mut self.replies, &error.into()),
        }
        self.post()
    }

    async fn wait(&mut self, table: Arc<Held>, wait: Wait) -> io::Result<()> {
        let (sender, receiver) = oneshot::channel();
        let report = |state: atomik::Result<u64>| drop(sender.send(state.map(Some)));
        let charge = self
            .session
            .client
            .account
            .pay(Waiting::COST)
            .map_err(Error::from);
        match charge.and_then(|charge| Waiting::start(table, wait, Arc::new(charge), report)) {
            Ok(_waiting) => self.reply_later(Ok(receiver), Replies::outcome).await,
            Err(error) => self.reply_later(Err(error), Replies::outcome).await,
        }
    }

    /// Replies once `work`, which may block, is done.
    async fn block<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(Node) -> atomik::Result<T> + Send + 'static,
        reply: fn(&mut Replies, T),
    ) -> io::Result<()> {
        let (Client { node, account, .. }, (sender, receiver)) =
            (self.session.client.clone(), oneshot::channel());
        let cost = Cost {
            bytes: SYNC_STACK + (24 << 10),
            descriptors: 1,
            waiters: 0,
        };
        let started = account.pay(cost).map_err(Error::from).and_then(|charge| {
            let sync = move || drop((sender.send(work(node)), charge));
            let thread = thread::Builder::new()
                .name("sync".into())
                .stack_size(SYNC_STACK);
            thread.spawn(sync).map_err(|_| Error::Busy)
        });
        self.reply_later(started.map(|_| receiver), reply).await
    }
}
