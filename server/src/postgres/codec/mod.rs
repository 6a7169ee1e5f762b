//! Binary COPY and Arrow.
