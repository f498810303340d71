# From the project's folder: docker build --file deploy/Dockerfile --tag ravenwatch .
FROM python:3.11-slim

COPY . /source
RUN pip install --no-cache-dir /source && rm -r /source \
    && useradd --create-home ravenwatch && install -d -o ravenwatch /site /data

USER ravenwatch
WORKDIR /site
# Compiled kernels are cached here, since the package's own folder is read-only.
ENV NUMBA_CACHE_DIR=/home/ravenwatch/kernels
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:8000/health', timeout=20)"]
ENTRYPOINT ["ravenwatch"]
CMD ["serve"]
