use std::sync::atomic::{AtomicU32, Ordering};

use super::{Refused, Remote};
use crate::mock::{MockNode, answer};
use crate::retry::is_transient;

#[tokio::test]
async fn only_a_client_with_a_pool_uses_a_connection_again() {
    for has_pool in [false, true] {
        let node = MockNode::start(&[answer(200, "")]).await;
        let remote = if has_pool { node.remote.with_pool() } else { node.remote.clone() };
        for _ in 0..20 {
            assert_eq!(remote.get("/").await.unwrap(), "ok");
        }
        let mut connections: Vec<_> = node.received().iter().map(|it| it.connection).collect();
        connections.sort_unstable();
        connections.dedup();
        assert_eq!(connections.len() < 20, has_pool);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_behind_a_proxy_that_closes_after_each_answer() {
    let remote = MockNode::start(&[answer(200, "connection: close\r\n")]).await.remote.with_pool();
    for _ in 0..1000 {
        assert_eq!(remote.get("/").await.unwrap(), "ok");
    }
}

#[tokio::test]
async fn each_request_has_the_prefix_the_host_and_the_latest_token() {
    let node = MockNode::start(&[answer(200, "")]).await;
    let count = AtomicU32::new(0);
    let latest = move || format!("token{}", count.fetch_add(1, Ordering::Relaxed)).parse().ok();
    let remote = node.remote.with_pool().with_latest_token(latest);
    for nth in 0..2 {
        remote.get("/a?b").await.unwrap();
        let head = &node.received()[nth].head;
        assert!(head.starts_with("GET /prefix/a?b HTTP/1.1\r\nhost: 127.0.0.1:"), "{head}");
        assert!(head.contains(&format!("authorization: Bearer token{nth}\r\n")), "{head}");
    }
}

#[tokio::test]
async fn a_redirect_is_a_refusal() {
    let node = MockNode::start(&[answer(307, "location: /elsewhere\r\n")]).await;
    let error = node.remote.get("/").await.unwrap_err();
    assert_eq!(Refused::status_of(&error), Some(307));
    assert_eq!(node.received().len(), 1);
}

#[tokio::test]
async fn a_broken_connection_is_explained_in_our_own_words() {
    let remote = MockNode::start(&[String::new()]).await.remote;
    let error = remote.get("/").await.unwrap_err();
    let expected = "gave no HTTP answer. Is the member running, and is this its client port?: connection closed";
    assert!(format!("{error:#}").starts_with(&format!("{remote} {expected}")), "{error:#}");
    assert!(is_transient(&error));
}

#[tokio::test]
async fn a_closed_port_is_unreachable() {
    // A socket that is bound and does not listen refuses connections, and keeps its port from other tests.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let remote = Remote::new(socket.local_addr().unwrap().to_string().parse().unwrap(), Vec::new(), None).unwrap();
    let error = remote.get("/").await.unwrap_err();
    assert!(format!("{error:#}").starts_with(&format!("cannot reach {remote}: ")), "{error:#}");
    assert!(is_transient(&error));
}
