# build-image.sh makes this file's context: a static binary, its libraries' licences and an empty folder.
FROM scratch
COPY allocdb-sidecar THIRD_PARTY_LICENSES /
# A new named volume takes its owner from the folder that it covers.
COPY --chown=65532:65532 empty /var/lib/allocdb
COPY --chown=65532:65532 empty /run/allocdb
ENV PATH=/ \
    ALLOCDB_DATA=/var/lib/allocdb \
    ALLOCDB_SOCKET=/run/allocdb/allocdb.sock
USER 65532:65532
ENTRYPOINT ["/allocdb-sidecar"]
CMD ["serve"]
