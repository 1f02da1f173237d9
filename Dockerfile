FROM python:3.11-slim
COPY . /source
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && rm -r /source \
    && useradd --create-home --uid 1000 raretail \
    && install -d -o raretail -m 700 /home/raretail/.cache
USER raretail
WORKDIR /home/raretail
EXPOSE 8000
CMD ["raretail", "serve", "--host", "0.0.0.0"]
