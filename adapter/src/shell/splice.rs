//! Sends blocks straight from the cache.
//!
//! tonic would first copy a reply into one buffer, and again each time that the buffer grows. A protobuf message is
//! its fields in a row, so tonic encodes the reply without its blocks, and they are put in front of the rest here.

use axum::{body::Body, response::Response};
use bytes::{BufMut, Bytes, BytesMut};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use prost::{encode_length_delimiter, length_delimiter_len};
use std::convert::Infallible;
use tonic::Status;

/// What begins each of `BtcServiceGetSuccessorsResponse.blocks`: field 1, with a length.
const BLOCK_KEY: u8 = 0x0a;
/// Before each gRPC message: a byte that says whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;
/// A piece takes a frame and a system call of its own, which cost more than copying a smaller block does.
const MIN_PIECE_BYTES: usize = 64 << 10;

/// The extension in which a response carries its blocks as far as [`add_blocks`].
#[derive(Clone)]
pub struct Blocks(pub Vec<Bytes>);

pub async fn add_blocks(mut response: Response) -> Response {
    let Some(Blocks(blocks)) = response.extensions_mut().remove() else { return response };
    let (head, body) = response.into_parts();
    let body = body.collect().await.unwrap_or_default();
    let (trailers, message) = (body.trailers().cloned().map(Frame::trailers), body.to_bytes());
    let Some(rest) = message.get(PREFIX_BYTES..) else {
        return Status::internal("the reply could not be encoded").into_http();
    };
    let frames = pieces(blocks, rest).into_iter().map(Frame::data).chain(trailers);
    Response::from_parts(head, Body::new(StreamBody::new(tokio_stream::iter(frames.map(Ok::<_, Infallible>)))))
}

/// The gRPC message that has `blocks`, and then the encoded fields in `rest`.
fn pieces(blocks: Vec<Bytes>, rest: &[u8]) -> Vec<Bytes> {
    let field_bytes = |block: &Bytes| 1 + length_delimiter_len(block.len()) + block.len();
    let length = blocks.iter().map(field_bytes).sum::<usize>() + rest.len();
    let uncopied: usize = blocks.iter().map(Bytes::len).filter(|&bytes| bytes >= MIN_PIECE_BYTES).sum();
    let (mut pieces, mut copied) = (Vec::new(), BytesMut::with_capacity(PREFIX_BYTES + length - uncopied));
    copied.put_u8(0);
    copied.put_u32(length.try_into().expect("a reply has a few megabytes at most"));
    for block in blocks {
        copied.put_u8(BLOCK_KEY);
        encode_length_delimiter(block.len(), &mut copied).expect("the buffer grows");
        if block.len() < MIN_PIECE_BYTES {
            copied.put(block);
        } else {
            pieces.extend([copied.split().freeze(), block]);
        }
    }
    copied.put(rest);
    pieces.extend((!copied.is_empty()).then(|| copied.freeze()));
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::btc::BtcServiceGetSuccessorsResponse;
    use prost::Message;

    fn encode(blocks: &[Bytes], next: &[Bytes]) -> Vec<u8> {
        let message = BtcServiceGetSuccessorsResponse { blocks: blocks.into(), next: next.into() }.encode_to_vec();
        [&[0][..], &u32::try_from(message.len()).unwrap().to_be_bytes(), &message].concat()
    }

    #[test]
    fn the_pieces_are_what_prost_encodes_and_share_the_large_blocks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = [81, 127, 128, 16_383, 16_384, MIN_PIECE_BYTES - 1, MIN_PIECE_BYTES, 1 << 21];
        for _ in 0..200 {
            let mut some = |sizes: &[usize]| -> Vec<Bytes> {
                (0..rng.usize(..5)).map(|_| vec![rng.u8(..); sizes[rng.usize(..sizes.len())]].into()).collect()
            };
            let (blocks, next) = (some(&sizes), some(&[80]));
            let pieces = pieces(blocks.clone(), &encode(&[], &next)[PREFIX_BYTES..]);
            assert!(pieces.concat() == encode(&blocks, &next));
            for block in &blocks {
                let shared = pieces.iter().any(|piece| piece.as_ptr() == block.as_ptr());
                assert_eq!(shared, block.len() >= MIN_PIECE_BYTES);
            }
        }
    }
}
